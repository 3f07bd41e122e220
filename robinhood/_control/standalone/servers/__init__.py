"""The cache servers of a standalone controller: starting, supervising, measuring and resizing them."""
