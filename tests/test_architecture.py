import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import curvnet

RINGS = [
    {"errors", "kernels"},
    {"energy"},
    {"solver"},
    {"batching", "fields", "layer", "packing", "sparsity"},
    {"frontends", "graph"},
    {"io"},
    {"detectors"},
    {"metrics", "labels"},
    {"synthetic", "plot", "losses"},
    {"pipeline", "tuning", "training"},
    {"cli", "napari", "__main__"},
]
RING = {name: number for number, names in enumerate(RINGS) for name in names}
PACKAGE = Path(curvnet.__file__).parent
MODULES = {
    ".".join(path.relative_to(PACKAGE).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
    if path != PACKAGE / "__init__.py"
}


def imported(module):
    """The package's modules that one imports, even inside a function or for types alone."""
    names = set()
    for node in ast.walk(ast.parse(MODULES[module].read_text("utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert not node.level
            names |= {f"{node.module}.{alias.name}" for alias in node.names}
        elif isinstance(node, ast.Import):
            names |= {alias.name for alias in node.names}
    own = (x.removeprefix("curvnet.") for x in names if x.startswith("curvnet."))
    return {x if x in MODULES else x.rpartition(".")[0] for x in own} - {""}


def test_imports_point_inward():
    def ring(module):
        return RING[module.partition(".")[0]]

    assert [(a, b) for a in MODULES for b in imported(a) if ring(b) > ring(a)] == []


@pytest.mark.parametrize("depth", [1, None], ids=["packages", "modules"])
def test_imports_form_no_circle(depth):
    sorter = TopologicalSorter()
    for module in MODULES:
        own, *others = (".".join(x.split(".")[:depth]) for x in (module, *imported(module)))
        sorter.add(own, *set(others) - {own})
    assert len(list(sorter.static_order())) >= len(RING)


def test_no_two_classes_share_a_name():
    texts = (path.read_text("utf-8") for path in MODULES.values())
    names = Counter(x for text in texts for x in re.findall(r"^class ([A-Z]\w*)", text, re.M))
    assert [name for name, count in names.items() if count > 1] == []


def test_tiling_names_no_kind_of_detector_or_front_end():
    for module in (x for x in MODULES if x.startswith("pipeline.") and x != "pipeline.choice"):
        text = MODULES[module].read_text("utf-8")
        assert re.findall(r"\w+(?:Detector|FrontEnd)\b|\bModel\b", text) == [], module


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
