"""The scenarios that come with RobinHood: the TOML files in this folder."""

import os
from pathlib import Path

from loadgen.scenario import Scenario, load_scenario

LIBRARY = Path(__file__).parent


def find_scenario(source: str | os.PathLike[str]) -> Scenario:
    """Load a scenario file, or one of ours by its name."""
    return load_scenario(source, LIBRARY)
