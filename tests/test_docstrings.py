"""Each public name explains its arguments and its result, and has an example that is true."""

import dataclasses
import doctest
import inspect
import json
import pkgutil
import re
from pathlib import Path

import pytest

import curvnet
from curvnet.pipeline.result import Result

PINNED = json.loads(Path(__file__).with_name("public_surface.json").read_text("utf-8"))
NAMES = ["Result", *(name for name in PINNED if " " not in name)]
FLAGS = doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE


def named(name):
    first, *rest = name.split(".")
    found = Result if first == "Result" else getattr(curvnet, first, None)
    found = found or pkgutil.resolve_name(f"curvnet.{first}")
    for part in rest:
        found = getattr(found, part)
    return found


def section(text, *headings):
    """The indented lines under any of these headings."""
    pattern = rf"^(?:{'|'.join(headings)}):\n((?:(?:    .*)?\n)*)"
    return "".join(re.findall(pattern, text + "\n", re.MULTILINE))


def entries(text):
    return set(re.findall(r"^    \**(\w+)(?: \(.*?\))?:", text, re.MULTILINE))


@pytest.mark.parametrize("name", NAMES)
def test_a_docstring_explains_what_goes_in_and_what_comes_out(name):
    thing = named(name)
    text = inspect.cleandoc(thing.__doc__ or "")
    explained = entries(section(text, "Args", "Attributes"))
    if name != "Result":  # Only `process_scan` makes one.
        assert set(inspect.signature(thing).parameters) - {"self"} <= explained
    if dataclasses.is_dataclass(thing):
        assert {x.name for x in dataclasses.fields(thing) if x.name[0] != "_"} <= explained
    if not inspect.isclass(thing) and inspect.signature(thing).return_annotation is not None:
        assert section(text, "Returns")


@pytest.mark.parametrize("name", NAMES)
def test_a_docstring_has_an_example_that_gives_what_it_shows(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = section(inspect.cleandoc(named(name).__doc__ or ""), "Example")
    # An example starts from nothing, as it does for someone who pastes it.
    example = doctest.DocTestParser().get_doctest(text, {}, name, None, None)
    assert any(step.want for step in example.examples)
    assert doctest.DocTestRunner(optionflags=FLAGS).run(example).failed == 0
