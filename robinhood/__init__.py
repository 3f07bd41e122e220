"""Caching middleware that moves memory to the backend that blocks your slowest requests."""
