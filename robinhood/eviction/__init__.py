"""Eviction policies of the embedded store. Internal. To add one, write its file and register it here."""

from robinhood.eviction.base import Eviction
from robinhood.eviction.lru import Lru
from robinhood.eviction.qd_lp_fifo import QdLpFifo
from robinhood.eviction.s3_fifo import S3Fifo
from robinhood.eviction.sieve import Sieve

EVICTIONS: dict[str, type[Eviction]] = {"s3-fifo": S3Fifo, "sieve": Sieve, "qd-lp-fifo": QdLpFifo, "lru": Lru}
DEFAULT_EVICTION = "s3-fifo"
