"""Imports point down the table of docs/code-map.md, and no files import each other in a circle.

Every import counts: those inside functions and those under ``TYPE_CHECKING`` too.
"""

import ast
import graphlib
import re
from importlib.util import resolve_name
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
PACKAGE = "tvsarma_torch"


def layers():
    """The folders and files in the first column of the map's first table, highest first."""
    table = (ROOT / "docs" / "code-map.md").read_text("utf-8").split("\n## ")[0]
    cells = re.findall(r"(?m)^\| (`.*?) \|", table)
    return [name for cell in cells for name in re.findall(r"`(\w+)(?:/|\.py)`", cell)]


def sources():
    files = (path.relative_to(ROOT) for path in (ROOT / PACKAGE).rglob("*.py"))
    return {
        ".".join(file.with_suffix("").parts): (ROOT / file).read_text("utf-8") for file in files
    }


def import_graph(sources):
    """The package's files that each file imports."""

    def file_of(name):
        return next((file for file in (name, f"{name}.__init__") if file in sources), None)

    graph = {}
    for file, text in sources.items():
        found = set()
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                found |= {file_of(alias.name) for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                base = resolve_name("." * node.level + (node.module or ""), file.rpartition(".")[0])
                found |= {file_of(f"{base}.{alias.name}") or file_of(base) for alias in node.names}
        graph[file] = found - {None}
    return graph


def layer_of(file):
    return file.split(".")[1]


def upward(graph):
    depth = layers().index
    return [
        (file, target)
        for file, targets in graph.items()
        for target in sorted(targets)
        if depth(layer_of(target)) < depth(layer_of(file))
    ]


def test_the_map_lists_every_folder_and_file_once():
    assert sorted(layers()) == sorted(set(map(layer_of, sources())))


def test_imports_point_down():
    assert upward(import_graph(sources())) == []


def test_no_files_import_each_other_in_a_circle():
    graph = import_graph(sources())
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)


@pytest.mark.parametrize(
    "planted",
    [
        "def later():\n    from ..api import Fit",
        "if TYPE_CHECKING:\n    from .. import api",
        "import tvsarma_torch.running.plan",
        "from tvsarma_torch import Fit",
    ],
)
def test_a_planted_upward_import_is_caught(planted):
    file = f"{PACKAGE}.results.planted"
    graph = import_graph(dict.fromkeys(sources(), "") | {file: planted})
    assert [source for source, _ in upward(graph)] == [file]
