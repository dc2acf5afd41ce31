"""The settings of ``curvnet train``, and the YAML file that holds them."""

import difflib
import inspect
import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Any

import yaml

from curvnet.errors import FileError, PathLike
from curvnet.io.text import read_text
from curvnet.layer import CurvatureLayer

Parser = Callable[[yaml.Node], Any]


def _text(node: yaml.Node) -> str:
    if not isinstance(node, yaml.ScalarNode):
        raise ValueError("give one value")
    return node.value.strip()


def _word(node: yaml.Node) -> str:
    return _text(node).casefold()


def _number(node: yaml.Node) -> float:
    """YAML's own rules would take 1e-3 for text, and 010 for 8."""
    text = _word(node)
    if not re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", text) or math.isinf(float(text)):
        raise ValueError(f"got {text[:40]!r}; give a number, with a decimal point and no grouping")
    return float(text)


def _whole_number(node: yaml.Node) -> int:
    # "2.000" may be two or two thousand.
    if _number(node) % 1 or re.fullmatch(r"\d+\.\d{3}", _text(node)):
        raise ValueError(f"got {_text(node)[:40]!r}; give a whole number, with no grouping")
    return int(_number(node))


def _boolean(node: yaml.Node) -> bool:
    if _word(node) not in ("true", "yes", "on", "false", "no", "off"):
        raise ValueError(f"got {_text(node)[:40]!r}; give true or false")
    return _word(node) in ("true", "yes", "on")


def _list_of(parse: Parser) -> Parser:
    def parse_all(node: yaml.Node) -> list[Any]:
        if not isinstance(node, yaml.SequenceNode):
            raise ValueError("give a list in brackets, such as [1, 2]")
        return [parse(item) for item in node.value]

    return parse_all


_BY_TYPE: dict[type, Parser] = {
    bool: _boolean,
    int: _whole_number,
    str: _word,
    tuple: _list_of(_word),
}
_LAYER = {
    name: _BY_TYPE.get(type(parameter.default), _number)
    for name, parameter in inspect.signature(CurvatureLayer).parameters.items()
}
_PATHS = ("init", "weights", "ignore", "within")
# These values are names and not paths, so the file's folder is not put in front of them.
_NAMES = ("vessels2d", "vessels3d", "none")
KEYS: dict[str, Any] = {
    **dict.fromkeys(("task", "front_end", "polarity", "device", "precision"), _word),
    **dict.fromkeys(("steps", "patch", "batch", "validate_every", "seed"), _whole_number),
    **dict.fromkeys(("devices", "channel"), _whole_number),
    **dict.fromkeys(("learning_rate", "validation", "snap"), _number),
    **dict.fromkeys(("augment", "colour", "swc_in_voxels"), _boolean),
    **dict.fromkeys(("radii", "spacing"), _list_of(_number)),
    **dict.fromkeys(_PATHS, _text),
    "widths": _list_of(_whole_number),
    "layer": _LAYER,
}


def read_config(path: PathLike) -> dict[str, Any]:
    """The settings in a YAML file. Paths in it start from the file's own folder."""
    text = read_text(path)
    try:
        # Unlike `yaml.load`, this builds no objects, and keeps each key's line for the errors.
        root = yaml.compose(text.expandtabs(4), yaml.SafeLoader)
    except (yaml.YAMLError, RecursionError) as error:
        mark, problem = getattr(error, "problem_mark", None), getattr(error, "problem", "not YAML")
        line = f"line {mark.line + 1}: " if mark else ""
        remedy = "replace the tabs by spaces" if "\t" in text else "write lines like 'steps: 500'"
        raise FileError(f"{path}: {line}{problem}; {remedy}") from error
    faults: list[str] = []
    config = {} if root is None else _section(root, KEYS, faults)
    if faults:
        raise FileError(f"{path}: {' | '.join(faults)}")
    for key in _PATHS:
        if key in config and config[key] not in _NAMES:
            config[key] = Path(path).parent / Path(config[key]).expanduser()
    return config


def subset(config: Mapping[str, Any], keys: Iterable[str]) -> dict[str, Any]:
    """The settings under these keys, leaving out those that were not given."""
    return {key: config[key] for key in keys if key in config}


def _section(node: yaml.Node, keys: Mapping[str, Any], faults: list[str]) -> dict[str, Any]:
    """The values that can be read. What is wrong with the others is added to `faults`."""
    if not isinstance(node, yaml.MappingNode):
        faults.append(f"line {node.start_mark.line + 1}: expected 'key: value', with a space")
        return {}
    values: dict[str, Any] = {}
    for key, value in node.value:
        name = "a key"
        try:
            name = re.sub(r"[- ]", "_", _word(key))[:40]
            if name not in keys:
                near = difflib.get_close_matches(name, list(keys), 1)
                remedy = f"did you mean {near[0]}?" if near else f"use {', '.join(sorted(keys))}"
                raise ValueError(f"unknown key; {remedy}")
            if name in values:
                raise ValueError("given twice; keep one")
            if not value.tag.endswith(":null"):
                parse = keys[name]
                values[name] = parse(value) if callable(parse) else _section(value, parse, faults)
        except ValueError as error:
            faults.append(f"line {key.start_mark.line + 1}: {name}: {error}")
    return values
