"""What is public must keep working. Run this file as a script to pin additions."""

import inspect
import json
from pathlib import Path

import click

import curvnet
import curvnet.training
from curvnet.cli import main
from curvnet.pipeline.result import Result

PINNED = Path(__file__).with_name("public_surface.json")
MODULES = ("energy", "frontends", "io", "losses", "metrics", "plot", "synthetic", "training")
METHODS = {
    "CurvatureLayer": ("forward", "energy", "free_energy"),
    "Detector": ("forward",),
    "Result": (
        "branch_table",
        "fibre_table",
        "junction_table",
        "q",
        "mask",
        "write",
        "plot",
        "summary_table",
        "sholl_table",
    ),
    "EdgeDetector": ("forward", "paper", "precise"),
    "VesselDetector": ("forward", "paper"),
    "Evidence": ("to", "cpu", "cuda", "pin_memory", "detach"),
    "Estimate": ("to", "cpu", "cuda", "pin_memory", "detach", "rasterize"),
    "Graph": (
        "from_edges",
        "polylines",
        "fibres",
        "spanning_forest",
        "branch_table",
        "junction_table",
        "summary",
        "prune",
        "path",
        "rooted",
        "sholl",
        "fill",
    ),
    "losses.Targets": ("from_boundaries", "from_mask", "from_graph", "from_swc"),
    "training.PairedFolders": ("settings",),
}


def parameters(function):
    """As written in a call: "name=" is optional, and "*name" is keyword-only."""
    return " ".join(
        "*" * (x.kind in (x.KEYWORD_ONLY, x.VAR_KEYWORD))
        + x.name
        + "=" * (x.default is not x.empty or x.kind in (x.VAR_POSITIONAL, x.VAR_KEYWORD))
        for x in inspect.signature(function).parameters.values()
        if x.name != "self"
    )


def surface():
    named = {name: getattr(curvnet, name) for name in curvnet.__all__ if name not in MODULES}
    for home in MODULES:
        module = getattr(curvnet, home)
        named |= {f"{home}.{name}": getattr(module, name) for name in module.__all__}
    named["Result"] = Result
    for owner, methods in METHODS.items():
        named |= {f"{owner}.{name}": getattr(named[owner], name) for name in methods}
    del named["Result"]  # Only `process_scan` makes one.
    result = {name: parameters(function) for name, function in named.items()}
    context = click.Context(main)
    for name in main.list_commands(context):
        result[f"curvnet {name}"] = " ".join(
            "*" * isinstance(x, click.Option) + flag + "=" * (not x.required)
            for x in main.get_command(context, name).params
            for flag in x.opts
        )
    return result


def accepts(now, before):
    """Whether every call that `before` allows is allowed by `now`."""
    now, before = now.split(), before.split()
    old, new = ([x.rstrip("=") for x in y if x[0] != "*"] for y in (before, now))
    kept = all(x in now or f"{x}=" in now for x in before)
    return kept and new[: len(old)] == old and all(x in before or x[-1] == "=" for x in now)


def test_no_pinned_call_has_stopped_working():
    now, pinned = surface(), json.loads(PINNED.read_text("utf-8"))
    assert [x for x in pinned if x not in now or not accepts(now[x], pinned[x])] == []


def test_everything_public_is_pinned_and_documented():
    assert surface() == json.loads(PINNED.read_text("utf-8"))
    manual = (Path(__file__).parents[1] / "docs/api.md").read_text("utf-8")
    names = [x.split(".")[-1] for x in surface() if " " not in x and not x.endswith("forward")]
    assert [name for name in names if f"`{name}" not in manual] == []


if __name__ == "__main__":
    PINNED.write_text(json.dumps(surface(), indent=1, sort_keys=True) + "\n", "utf-8")
