"""Where everything lives on an app server. The controller and the workers work it out alike from the configuration."""

import glob
import hashlib
import math
import os
import re
import stat

from msgspec import Struct

from robinhood._allocation.policies import POLICIES
from robinhood._config.schema import BackendConfig, Config
from robinhood._errors import ConfigError
from robinhood._interruptions import raise_if_interruption

SHARED_PARTITION = "shared"
# The stores that need no server, and whose partitions appear when their backends are first used.
SERVERLESS_STORES = ("memory", "shm")

# Not $TMPDIR: the controller and the workers must agree on it whatever their environments.
RUNTIME_ROOT = "/tmp"
SHM_ROOT = "/dev/shm"

# The shortest limit among the systems that we run on (macOS).
_MAX_SOCKET_PATH_BYTES = 103
_CONTROLLER_SOCKET = "controller.sock"


class PartitionLayout(Struct, frozen=True):
    name: str
    backends: tuple[str, ...]
    # "host:port" or a socket's path; empty for a store that needs no server.
    address: str
    # Whether the controller starts the server, or attaches to one that is already there.
    managed: bool
    start_bytes: int | None
    min_bytes: int
    max_bytes: float


def partition_name(config: Config, backend: str) -> str:
    """The partition that holds a backend's entries. Backends at one address share it."""
    settings = config.backend(backend)
    if settings.address is not None and backend in config.backends:
        name, first = next(item for item in config.backends.items() if item[1].address == settings.address)
        return first.partition or name
    if POLICIES[config.policy].single_partition:
        return SHARED_PARTITION
    return settings.partition or backend


def partitions(config: Config) -> dict[str, PartitionLayout]:
    """The partitions of the configured backends. Backends that share one add up their floors and ceilings."""
    members: dict[str, dict[str, BackendConfig]] = {}
    for backend, settings in config.backends.items():
        if settings.local:
            members.setdefault(partition_name(config, backend), {})[backend] = settings
    return {name: _layout(config, name, backends) for name, backends in members.items()}


def runtime_dir(config: Config) -> str:
    """The folder for sockets and locks. With `store = "shm"` it holds the pool, and is one user's and one app's."""
    if config.store != "shm":
        return config.runtime_dir
    root = config.runtime_dir or (SHM_ROOT if os.path.isdir(SHM_ROOT) else RUNTIME_ROOT)
    return os.path.join(root, f"robinhood-{os.geteuid()}-{_file_stem(config.app, digits=12)}")


def socket_dir(config: Config) -> str:
    """That folder, unless it is a pool's and its path is too long for a socket's."""
    folder = runtime_dir(config)
    if config.store != "shm" or len(os.fsencode(os.path.join(folder, _CONTROLLER_SOCKET))) <= _MAX_SOCKET_PATH_BYTES:
        return folder
    return f"{RUNTIME_ROOT}/robinhood-{os.geteuid()}-{hashlib.sha256(os.fsencode(folder)).hexdigest()[:16]}"


def controller_socket(config: Config) -> str:
    return _socket_path(config, _CONTROLLER_SOCKET)


def embedded_socket(config: Config, name: str) -> str:
    return _socket_path(config, f"embedded.{name}.sock")


def embedded_sockets(config: Config) -> list[str]:
    """The sockets of the embedded controllers, one for each process, and of any that crashed."""
    return sorted(glob.glob(os.path.join(glob.escape(config.runtime_dir), "embedded.*.sock")))


def socket_mode(config: Config) -> int:
    return 0o666 if trusts_all_users(config) else 0o660


def trusts_all_users(config: Config) -> bool:
    """Only the sockets of a controller process and its servers are shared between users."""
    return config.trust_all_users and config.store not in SERVERLESS_STORES


def runtime_dir_problem(config: Config) -> str | None:
    """Why this process cannot use the folder, if it cannot. Entries are unpickled, so its sockets must be our own."""
    path = socket_dir(config)
    try:
        link, folder = os.lstat(path), os.stat(path)
    except OSError as error:
        raise_if_interruption(error)
        if isinstance(error, FileNotFoundError):
            return f"{path} is missing; is `robinhood controller` running?"
        return f"{path} cannot be reached: {error.strerror}"
    if folder.st_mode & stat.S_IWOTH:
        return f"{path} is open to all users for writing, so it is not trusted"
    user, groups = os.geteuid(), {os.getegid(), *os.getgroups()}
    strangers = [info for info in (link, folder) if info.st_uid not in (0, user) and info.st_gid not in groups]
    if (strangers and not trusts_all_users(config)) or not _can_enter(path):
        owner = (strangers or [folder])[0]
        hint = "If that is your controller, keep its group when you drop root"
        if config.store not in SERVERLESS_STORES:
            hint += ". Inside a pod you can set `trust_all_users`, which lets every user run code in this application"
        return (
            f"{path} belongs to another user ({owner.st_uid}, group {owner.st_gid}, mode "
            f"{stat.S_IMODE(folder.st_mode):o}), and this process runs as user {user} with groups {sorted(groups)}. "
            f"{hint}"
        )
    return None


def _can_enter(folder: str) -> bool:
    """Not `os.access`, whose system call some container runtimes forbid."""
    try:
        os.stat(os.path.join(folder, os.curdir))
    except OSError as error:
        raise_if_interruption(error)
        return False
    return True


def _layout(config: Config, name: str, backends: dict[str, BackendConfig]) -> PartitionLayout:
    settings = backends.values()
    addresses = {backend.address for backend in settings}
    if len(addresses) > 1:
        raise ConfigError(f"backends {', '.join(backends)} share the partition {name!r}, so they need the same address")
    address = addresses.pop()
    if address is not None and config.store in SERVERLESS_STORES:
        raise ConfigError(
            f'backends.{next(iter(backends))}.address: store = "{config.store}" has no server to attach to'
        )
    sized = any(backend.memory_bytes is not None for backend in settings) and name != SHARED_PARTITION
    return PartitionLayout(
        name=name,
        backends=tuple(backends),
        address=address
        or ("" if config.store in SERVERLESS_STORES else _socket_path(config, f"{_file_stem(name)}.sock")),
        managed=address is None,
        start_bytes=sum(backend.memory_bytes or 0 for backend in settings) if sized else None,
        min_bytes=sum(backend.min_bytes for backend in settings),
        max_bytes=sum(math.inf if backend.max_bytes is None else backend.max_bytes for backend in settings),
    )


def _file_stem(name: str, digits: int = 8) -> str:
    readable = re.sub(r"[^A-Za-z0-9_]", "_", name)[:16]
    return f"{readable}-{hashlib.sha256(name.encode()).hexdigest()[:digits]}"


def _socket_path(config: Config, file: str) -> str:
    path = os.path.join(socket_dir(config), file)
    if len(os.fsencode(path)) > _MAX_SOCKET_PATH_BYTES:
        raise ConfigError(f"runtime_dir: a socket's path is at most {_MAX_SOCKET_PATH_BYTES} bytes; {path} is longer")
    return path
