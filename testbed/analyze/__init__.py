"""`robinhood analyze`: which backends block the slow requests in a set of traces, and what a change would do.

`readers` fills a `spans.SpanTable`. `linking` makes trees of it, `naming` finds the backends in them, and `blocking`
and `latenseer` answer the two questions. `analysis` runs those steps, and `report` shows the outcome.
"""
