"""The packages form layers, and nothing imports from a layer above its own."""

import ast

import pytest

from tests.shared import ROOT

# From the bottom up. Those on one line may not import each other.
LAYERS = [
    "errors formatting progress versions",
    "templates",
    "urls database",
    "storage",
    "engine review",
    "reading.formats",
    "reading.values reading.remote",
    "reading.sources",
    "ingest published",
    "manual schemas",
    "demo",
    "draft steps",
    "report",
    "workflow monitor",
    "orchestration",
    "running definitions",
    "console",
    "cli",
    "__main__",
]
HEIGHTS = {f"tariff_pipeline.{name}": height for height, names in enumerate(LAYERS) for name in names.split()}


def layer_of(module):
    return next((layer for layer in HEIGHTS if f"{module}.".startswith(f"{layer}.")), None)


def imports_of(path):
    """Also those inside functions."""
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def test_imports_only_go_down():
    upward = []
    for path in (ROOT / "tariff_pipeline").rglob("*.py"):
        layer = layer_of(".".join(path.relative_to(ROOT).with_suffix("").parts))
        assert layer or path.name == "__init__.py", f"Give {path} a layer."
        for imported in imports_of(path):
            other = layer_of(imported)
            if layer and other and other != layer and HEIGHTS[other] >= HEIGHTS[layer]:
                upward.append(f"{path.relative_to(ROOT)} imports {imported}")
    assert upward == []


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("tariff_models", ("tariff_pipeline", "dagster", "duckdb")),
        ("tariff_pipeline/engine", ("tariff_models", "dagster")),
        ("tariff_pipeline/steps", ("dagster",)),
    ],
)
def test_a_package_keeps_to_its_subject(folder, forbidden):
    imports = {name for path in (ROOT / folder).rglob("*.py") for name in imports_of(path)}
    assert [name for name in imports if name.startswith(forbidden)] == []
