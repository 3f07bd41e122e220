"""A partition that shares another's server has a symbolic link in place of its socket.

Workers know nothing of it. To them the partition's server has restarted, so the guarantee for a restart holds, as long
as a partition never has two servers at once. Its own server is therefore stopped before the link is made. The shared
one is stopped before the link is removed, since workers would stay connected to it.
"""

import os
from pathlib import Path

from robinhood._control.standalone.servers.process import SOCKET_STEM


def make(address: str, host_address: str) -> None:
    """Relative, since containers may mount the folder in different places."""
    os.symlink(os.path.basename(host_address), address)


def found_in(folder: str) -> dict[str, str]:
    """The address that each link leads to."""
    links = (path for path in Path(folder).glob(f"{SOCKET_STEM}.sock") if path.is_symlink())
    return {os.path.join(folder, link.name): os.path.join(folder, os.readlink(link)) for link in links}
