"""The rules of the source tree that import-linter does not hold."""

import ast
import graphlib
from pathlib import Path

import grimp

ROOT = Path(__file__).parents[2]
PACKAGES = ["robinhood", "rbc_server", "loadgen", "testbed"]
FOLDERS = sorted({file.parent for package in PACKAGES for file in (ROOT / package).rglob("*.py")})


def test_no_files_import_each_other_even_for_typing():
    graph = grimp.build_graph(*PACKAGES, cache_dir=None)
    imports = {module: graph.find_modules_directly_imported_by(module) for module in graph.modules}
    assert set(graphlib.TopologicalSorter(imports).static_order()) == graph.modules


def test_no_folder_of_the_library_has_more_than_16_modules():
    library = [folder for folder in FOLDERS if folder.is_relative_to(ROOT / "robinhood")]
    assert [folder for folder in library if len(list(folder.glob("*.py"))) > 16] == []


def test_each_package_says_what_belongs_in_it():
    assert [f for f in FOLDERS if not ast.get_docstring(ast.parse((f / "__init__.py").read_text()))] == []
