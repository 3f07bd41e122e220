import os
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from robinhood import _native
from robinhood._client.keys.calls import CallForms
from robinhood._client.keys.store_keys import Namer

ROOT = Path(__file__).parents[3]
SIMPLE = st.none() | st.booleans() | st.integers(-(2**63), 2**63 - 1) | st.text(st.characters(codec="ascii"))


@given(st.tuples(SIMPLE, SIMPLE, SIMPLE))
def test_a_simple_call_has_the_name_that_python_gives_it(args):
    namer, forms = Namer("shop", "ads"), CallForms(lambda a, b, c: None, "=f", None)
    signature = namer.hashed_prefix, forms.plain_prefix, forms.plain_count
    assert _native.speedups.call_name(signature, args) == namer.name_form(forms.form(args, {}))


@given(st.lists(SIMPLE | st.text(st.characters(min_codepoint=31, max_codepoint=128), max_size=3), max_size=4))
def test_a_batch_has_the_same_names_with_and_without_the_accelerator(keys):
    namer = Namer("shop", "ads")
    with pytest.MonkeyPatch.context() as patch:
        accelerated = namer.names(keys)
        patch.setattr(_native, "speedups", None)
        assert accelerated == namer.names(keys) == list(map(namer.name, keys))


def test_fuzzing_under_the_sanitisers_finds_nothing(tmp_path):
    library, include = tmp_path / "speedups.so", f"-I{sysconfig.get_path('include')}"
    flags = ["-O1", "-g", "-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-Wall", "-Werror"]
    subprocess.run(
        ["gcc", *flags, "-shared", "-fPIC", include, ROOT / "robinhood/_accelerator/module.c", "-o", library],
        check=True,
    )
    runtime = subprocess.check_output(["gcc", "-print-file-name=libasan.so"], text=True).strip()
    environ = os.environ | {"LD_PRELOAD": runtime, "ASAN_OPTIONS": "detect_leaks=0", "PYTHONMALLOC": "malloc"}
    command = [sys.executable, Path(__file__).with_name("fuzz.py"), library, os.environ.get("FUZZ_ROUNDS", "40")]
    done = subprocess.run(command, env=environ, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("done\n", "")


@pytest.mark.parametrize("compiler", ["gcc", "no-such-compiler"])
def test_a_wheel_has_the_accelerator_only_where_there_is_a_compiler(tmp_path, compiler):
    build = [sys.executable, "-m", "hatchling", "build", "--target", "wheel", "--directory", tmp_path]
    subprocess.run(build, cwd=ROOT, env=os.environ | {"CC": compiler}, check=True, capture_output=True)
    (wheel,) = tmp_path.glob("*.whl")
    zipfile.ZipFile(wheel).extractall(tmp_path)
    program = (
        "from robinhood import Cache, _native; import os;"
        "cache = Cache(memory='2MB', store='shm', app='a', runtime_dir='.');"
        "f = cache.cached('a')(hex); f(1); f(1);"
        "print(_native.__file__.startswith(os.getcwd()), _native.speedups is not None, cache.stats()['a'].hits)"
    )
    printed = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path, text=True)
    assert (printed, wheel.name.endswith("none-any.whl")) == (f"True {compiler == 'gcc'} 1\n", compiler != "gcc")
