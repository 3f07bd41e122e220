"""Send each call to the best replica of a component."""
