"""The manual's examples run, its links lead somewhere, and it leaves no setting out."""

import re
import subprocess
import sys
import tomllib
from pathlib import Path

import msgspec
import pytest

from robinhood._config import BackendConfig, Config, build_config
from robinhood._config.parsing import Settings

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def prose(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)


def configurations(page):
    return [block for block in blocks(page, "toml") if block.startswith("memory")]


def pages(wanted):
    return pytest.mark.parametrize("page", [page for page in PAGES if wanted(page)], ids=lambda page: page.name)


@pages(lambda page: blocks(page, "python"))
def test_the_python_of_a_page_runs_from_top_to_bottom(page, tmp_path, pool_dir):
    # A file that names other hosts is left out, so that no example can reach for them.
    local = [block for block in configurations(page) if not re.search(r":\d+", block)]
    (tmp_path / "robinhood.toml").write_text("".join(local[:1]))
    own_pools = f"from robinhood._config import layout; layout.SHM_ROOT = '{pool_dir}'"
    (tmp_path / "page.py").write_text("\n".join([own_pools, *blocks(page, "python")]))
    run = subprocess.run([sys.executable, "page.py"], cwd=tmp_path, capture_output=True, text=True, check=False)
    assert run.returncode == 0, run.stderr


@pages(configurations)
def test_whole_configurations_are_accepted(page):
    for block in configurations(page):
        assert build_config(tomllib.loads(block), page.name).budget_bytes


@pages(lambda page: True)
def test_links_lead_to_files_and_headings_that_exist(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose(page)):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", prose(file), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


def test_every_setting_is_listed():
    tables = {field.encode_name: field.type for field in msgspec.structs.fields(Config)}
    nested = [kind for kind in tables.values() if isinstance(kind, type) and issubclass(kind, Settings)]
    keys = {key for schema in (Config, BackendConfig, *nested) for key in schema.__struct_encode_fields__}
    assert keys <= set(re.findall(r"`\[?(\w+)", (ROOT / "docs" / "configuration.md").read_text()))
