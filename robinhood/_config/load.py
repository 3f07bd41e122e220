"""Read a configuration from a file and the environment, or from keyword arguments."""

import difflib
import hashlib
import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from msgspec.structs import asdict, replace

from robinhood._config.layout import RUNTIME_ROOT
from robinhood._config.parsing import MAX_DEPTH, build, parse_toml, read_toml
from robinhood._config.schema import Config
from robinhood._errors import ConfigError

ENV_PREFIX = "ROBINHOOD_"


def load_config(path: str | os.PathLike[str], environ: Mapping[str, str] = os.environ) -> Config:
    """Read a file. `ROBINHOOD_MEMORY` overrides `memory`; `ROBINHOOD_BACKENDS__ADS__TTL`, `backends.ads.ttl`."""
    table = read_toml(path)
    origins = {}
    for variable, text in sorted(environ.items()):
        keys = variable.removeprefix(ENV_PREFIX).lower().split("__")
        if variable.startswith(ENV_PREFIX) and _meant_for_us(keys[0]) and text:
            if len(keys) > MAX_DEPTH:
                raise ConfigError(f"${variable:.200}: the name has more than the limit of {MAX_DEPTH} parts")
            origins[_override(table, keys, _env_value(variable, text))] = f"${variable}"
    config = build(Config, table, str(path), origins)
    # A pool is found by `app`, whichever file names it.
    runtime_dir = config.runtime_dir or ("" if config.store == "shm" else default_runtime_dir(os.path.realpath(path)))
    # Paths count from the file as it was named: the target of a Kubernetes volume's link changes with every update.
    folder = Path(path).absolute().parent
    files = {key: str(folder / name) for key, name in asdict(config.security).items() if key.endswith("_file") and name}
    return replace(
        config,
        runtime_dir=runtime_dir and os.path.normpath(folder / runtime_dir),
        security=replace(config.security, **files),
    )


def default_runtime_dir(identity: str) -> str:
    return f"{RUNTIME_ROOT}/robinhood-{os.getuid()}-{hashlib.sha256(os.fsencode(identity)).hexdigest()[:12]}"


def build_config(table: Mapping[str, Any], source: str) -> Config:
    """Check settings that were given in code, under the keys of the file. The environment plays no part."""
    config = build(Config, table, source)
    # The process may change its directory between opening the pool and using it.
    return replace(config, runtime_dir=os.path.abspath(config.runtime_dir)) if config.runtime_dir else config


def _meant_for_us(key: str) -> bool:
    """A setting, or a slip for one. Others are no mistake: Kubernetes sets ROBINHOOD_PORT for a Service so named."""
    # `version` describes the file. In the environment, that name is where a build pins our release.
    known = set(Config.__struct_encode_fields__) - {"version"}
    return any(abs(len(key) - len(close)) < 2 for close in difflib.get_close_matches(key, known, cutoff=0.8))


def _env_value(variable: str, text: str) -> object:
    if not (text.startswith("[") and text.endswith("]")):
        return text
    return parse_toml(f"value = {text}", f"${variable}", 'expected a TOML list such as ["a:7400", "b:7400"]')["value"]


def _override(table: dict[str, Any], keys: list[str], value: object) -> tuple[str, ...]:
    """Set a nested key, keeping the file's spelling of it, since a variable's name has no lower case or hyphen."""
    key = next((known for known in table if known.lower().replace("-", "_") == keys[0]), keys[0])
    if len(keys) == 1:
        table[key] = value
        return (key,)
    if not isinstance(table.get(key), dict):
        table[key] = {}
    return (key, *_override(table[key], keys[1:], value))
