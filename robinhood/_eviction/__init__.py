"""Eviction policies of the embedded store. To add one, write its file and register it here."""

from robinhood._eviction.base import Eviction
from robinhood._eviction.lru import Lru
from robinhood._eviction.qd_lp_fifo import QdLpFifo
from robinhood._eviction.s3_fifo import S3Fifo
from robinhood._eviction.sieve import Sieve

EVICTIONS: dict[str, type[Eviction]] = {"s3-fifo": S3Fifo, "sieve": Sieve, "qd-lp-fifo": QdLpFifo, "lru": Lru}
DEFAULT_EVICTION = "s3-fifo"
