"""Models of the stores, item by item. Each evicts by its own rule, on the queues of `items`."""
