import ast
import subprocess
import sys
from pathlib import Path

import pytest

import curvnet

RINGS = [
    {"energy"},
    {"solver"},
    {"errors", "fields", "constants", "blocks", "layer"},
    {"frontends", "graph"},
    {"detectors", "precise", "clouds"},
    {"io", "metrics", "synthetic", "plot", "targets", "losses", "models"},
    {"training", "tiling", "cli", "__main__"},
]
RING = {name: number for number, names in enumerate(RINGS) for name in names}
PACKAGE = Path(curvnet.__file__).parent


def imported(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}".split(".") for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)


def test_imports_point_inward():
    outward = []
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        own = RING[path.relative_to(PACKAGE).with_suffix("").parts[0]]
        for name in imported(path):
            if name[0] == "curvnet" and len(name) > 1 and RING.get(name[1], 0) > own:
                outward.append((path.name, ".".join(name)))
    assert outward == []


@pytest.mark.parametrize(
    ("statement", "unwanted"),
    [
        ("import curvnet, curvnet.cli", {"torch", "numpy"}),
        (
            "from curvnet import CurvatureLayer, VesselDetector",
            {"lightning", "dask", "matplotlib", "torchvision", "kornia", "nibabel", "scipy"},
        ),
        ("import curvnet; curvnet.load('vessels3d')", {"lightning", "torchvision", "dask"}),
    ],
)
def test_only_what_is_used_is_loaded(statement, unwanted):
    code = f"{statement}; import sys; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert not unwanted & set(loaded.stdout.split())
