from pathlib import Path

import pytest

from curvnet.errors import FileError
from curvnet.training.config import read_config

TEXT = """\
Steps: 010  # ten
learning-rate: 1e-3
widths: [8, 16]
augment: No
polarity:
within: my masks
init: vessels2d
layer:
\titerations: 3
\tsigma: 1
\tlearn: [gamma]
"""


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_values_are_read_as_they_are_meant(tmp_path, encoding):
    (tmp_path / "a.yaml").write_text(TEXT, encoding, newline="\r\n")
    assert read_config(tmp_path / "a.yaml") == {
        "steps": 10,
        "learning_rate": 0.001,
        "widths": [8, 16],
        "augment": False,
        "within": tmp_path / "my masks",
        "init": "vessels2d",
        "layer": {"iterations": 3, "sigma": 1.0, "learn": ["gamma"]},
    }


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("stpes: 5\nzzz: 1", r"line 1: stpes: unknown key; did you mean steps\?.*line 2: zzz"),
        ("layer: {sigam: 1}", "did you mean sigma"),
        ("steps: 5\nsteps: 6", "line 2: steps: given twice"),
        ("steps: 2.000", "no grouping"),
        ("learning_rate: 0,01", "decimal point"),
        ("learning_rate: .nan", "give a number"),
        ("widths: 8", "give a list"),
        ("widths: &a [*a]", "give one value"),
        ("steps:5", "key: value"),
        ("steps: [5", "line 1"),
        ("steps: !!python/object/apply:int [5]", "give one value"),
    ],
)
def test_a_mistake_is_named(tmp_path, text, words):
    Path(tmp_path, "a.yaml").write_text(text)
    with pytest.raises(FileError, match=rf"a\.yaml: .*{words}"):
        read_config(tmp_path / "a.yaml")
