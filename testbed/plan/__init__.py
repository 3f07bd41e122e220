"""`robinhood plan`: what memory would buy.

`sources` turns a scenario, a trace or a recording into a workload for the simulator and a sample of each backend's
`accesses`. `frontier` searches with the first; `curves` and `optimum` work on the second. `planner` runs them, and
`report` and `configuration` write the outcome.
"""
