"""Allocation policies. To add one, write its file and register it here."""

from robinhood.control.policies.adaptive import Adaptive
from robinhood.control.policies.base import Policy
from robinhood.control.policies.cliffhanger import Cliffhanger
from robinhood.control.policies.fair import Fair
from robinhood.control.policies.lama import Lama
from robinhood.control.policies.robinhood import RobinHood
from robinhood.control.policies.shared import Shared
from robinhood.control.policies.static import Static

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
