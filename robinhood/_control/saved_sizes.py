"""The partitions' sizes, kept in the runtime folder so that a restart does not forget what was learned."""

import os
from pathlib import Path

import msgspec
from msgspec import Struct, field
from structlog.typing import FilteringBoundLogger

VERSION = 1

_FILE = "sizes.json"


class SavedSizes(Struct, frozen=True):
    version: int = VERSION
    limits: dict[str, int] = field(default_factory=dict)
    # The starting sizes in the configuration at the time. One that has since been changed takes effect again.
    configured: dict[str, int] = field(default_factory=dict)


def load(folder: str, log: FilteringBoundLogger) -> SavedSizes:
    path = Path(folder, _FILE)
    try:
        remembered = msgspec.json.decode(path.read_bytes(), type=SavedSizes)
        if remembered.version == VERSION:
            return remembered
        problem = f"this release reads version {VERSION}, not {remembered.version}"
    except FileNotFoundError:
        return SavedSizes()
    except (OSError, ValueError, msgspec.DecodeError) as error:
        problem = str(error)
    log.warning("sizes_not_read", file=str(path), problem=problem)
    return SavedSizes()


def save(folder: str, remembered: SavedSizes, log: FilteringBoundLogger) -> None:
    path = Path(folder, _FILE)
    draft = path.with_suffix(".new")
    try:
        draft.write_bytes(msgspec.json.encode(remembered))
        os.replace(draft, path)
    except OSError as error:
        log.warning("sizes_not_saved", file=str(path), problem=str(error))
