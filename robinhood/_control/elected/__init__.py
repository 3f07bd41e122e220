"""The controller of a shared-memory pool: one of the workers, unless `robinhood controller` has taken the role."""
