"""Waiting and background work, on threads for `Cache` and on an event loop for `AsyncCache`."""
