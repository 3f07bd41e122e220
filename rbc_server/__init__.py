"""The central server that counts which backend blocks the slow requests."""
