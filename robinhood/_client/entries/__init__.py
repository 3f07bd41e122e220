"""How a value is stored: the entry format, serialisers, and the tokens that make an entry valid."""
