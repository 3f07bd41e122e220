"""Builds the optional C accelerator. Without a compiler or Python's headers, the package is pure Python."""

import os
import shlex
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

SOURCE = "robinhood/_accelerator/module.c"


class AcceleratorHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        self._scratch = tempfile.TemporaryDirectory()
        if sys.platform != "linux" or os.environ.get("ROBINHOOD_PURE_PYTHON", "") not in ("", "0"):
            return
        name = f"robinhood/_speedups{sysconfig.get_config_var('EXT_SUFFIX')}"
        built = Path(self.root, name) if version == "editable" else Path(self._scratch.name, "speedups")
        built.unlink(missing_ok=True)
        compiler = shlex.split(os.environ.get("CC") or sysconfig.get_config_var("CC") or "cc")
        flags = [
            "-O3",
            "-fno-tree-vectorize",
            "-fno-plt",
            "-DNDEBUG",
            "-fPIC",
            "-shared",
            *(f"-I{sysconfig.get_path(key)}" for key in ("include", "platinclude")),
        ]
        try:
            subprocess.run([*compiler, *flags, str(Path(self.root, SOURCE)), "-o", str(built)], check=True)
        except (OSError, subprocess.CalledProcessError) as error:
            self.app.display_warning(f"The C accelerator was not built, so RobinHood runs in pure Python: {error}")
            return
        if version != "editable":
            build_data["force_include"][str(built)] = name
            build_data.update(pure_python=False, infer_tag=True)

    def finalize(self, version: str, build_data: dict[str, Any], artifact_path: str) -> None:
        self._scratch.cleanup()
