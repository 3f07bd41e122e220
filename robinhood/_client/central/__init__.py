"""The cache that all app servers share, as the client sees it."""
