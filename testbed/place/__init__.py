"""`robinhood place`: where to put the replicas of a quorum store (Shankaranarayanan et al., DSN 2014).

`sites` reads round trips and traffic, the CSV files through `sheets`. `problem` states what is minimised, which
`enumeration` solves for few sites and `program` for many. `placer` runs them, and `report` writes the outcome.
"""
