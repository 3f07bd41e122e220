"""A hook for each library. Each module's `install` is called until it returns True."""
