"""How a caller's key, or a call of a decorated function, becomes the key that a store sees."""
