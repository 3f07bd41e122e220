"""Allocation policies. To add one, write its file and register it here."""

from robinhood._allocation.policies.adaptive import Adaptive
from robinhood._allocation.policies.base import Policy
from robinhood._allocation.policies.cliffhanger import Cliffhanger
from robinhood._allocation.policies.fair import Fair
from robinhood._allocation.policies.lama import Lama
from robinhood._allocation.policies.robinhood import RobinHood
from robinhood._allocation.policies.shared import Shared
from robinhood._allocation.policies.static import Static

POLICIES: dict[str, type[Policy]] = {
    "adaptive": Adaptive,
    "robinhood": RobinHood,
    "shared": Shared,
    "static": Static,
    "cliffhanger": Cliffhanger,
    "fair": Fair,
    "lama": Lama,
}
DEFAULT_POLICY = "adaptive"
