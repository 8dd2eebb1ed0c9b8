"""Imports point down the layers and form no circle, and the head needs none of the heavy libraries."""

import ast
import graphlib
import subprocess
import sys

from tests.processes import ROOT

LAYERS = [
    {"__main__", "cli", "demo", "paper"},
    {"integration"},
    {"metrics", "plots", "theory"},
    {"head", "online", "streams"},
    {"arguments", "eager", "notices", "ordering", "repeats"},
    {"fit", "graph"},
    {"conformal"},
    {"models"},
    {"sets"},
    {"rows"},
    {"storage"},
]
DEPTH = {name: depth for depth, layer in enumerate(LAYERS) for name in layer}
PACKAGE = ROOT / "ccle_torch"


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_down_and_name_nothing_private():
    wrong = []
    for path in sorted(set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}):
        depth = DEPTH[path.relative_to(PACKAGE).parts[0].removesuffix(".py")]
        for names in (names for names in imported(path) if names[0] == "ccle_torch" and len(names) > 1):
            # A name from the package's top may be anything, so only the top layer takes one.
            if DEPTH.get(names[1], 0) < depth or names[-1].startswith("_"):
                wrong.append(f"{path.relative_to(ROOT)}: {'.'.join(names)}")
    assert not wrong


def test_no_imports_form_a_circle():
    """Those inside functions and those for type checkers count too."""
    paths = {path.relative_to(ROOT).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    modules = {parts[:-1] if parts[-1] == "__init__" else parts: path for parts, path in paths.items()}

    def home(names):
        return next((tuple(names[:end]) for end in range(len(names), 0, -1) if tuple(names[:end]) in modules), None)

    graph = {module: {home(names) for names in imported(path)} - {None, module} for module, path in modules.items()}
    assert ("ccle_torch", "conformal", "calibration") in graph["ccle_torch", "head"]
    graphlib.TopologicalSorter(graph).prepare()  # raises, and names the modules, if there is one


def test_the_head_alone_imports_no_heavy_library():
    program = """
import sys, torch, ccle_torch
rows = torch.randn(60, 2)
ccle_torch.PredictionEllipsoid().calibrate(rows, rows, rows.flip(0)).intervals(rows, rows)
print(*sys.modules)
"""
    loaded = subprocess.run([sys.executable, "-c", program], cwd=ROOT, capture_output=True, text=True, check=True)
    heavy = {
        "torch._dynamo",
        "lightning",
        "pytorch_lightning",
        "torchmetrics",
        "sklearn",
        "matplotlib",
        "pandas",
        "polars",
    }
    assert "torch" in loaded.stdout.split()
    assert not heavy & set(loaded.stdout.split())
