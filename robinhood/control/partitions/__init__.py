"""The cache servers behind a controller's partitions: starting them, measuring them and moving their memory."""
