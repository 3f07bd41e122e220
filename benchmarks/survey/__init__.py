"""A survey of generated services, simulated under each policy."""
