"""QD-LP-FIFO (Yang et al., HotOS 2023).

Quick demotion in front of lazy promotion: a probation queue, ghosts, and a two-bit CLOCK. Those are the queues of
S3-FIFO, which grew out of it, but one read on probation is enough for a key to stay.
"""

from robinhood._eviction.s3_fifo import S3Fifo


class QdLpFifo(S3Fifo):
    reads_to_promote = 1
