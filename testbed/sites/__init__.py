"""The testbed on two sites: a front end, business logic and backends at each, with a router between the tiers."""
