"""The notebooks, the examples in the docs and those in docstrings all run."""

import doctest
import re
from pathlib import Path

import nbclient
import nbformat
import pytest

from curvnet import layer
from curvnet.detectors import detector, edges
from curvnet.graph import masks, pulling
from curvnet.pipeline import scans

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_is_stored_without_output_and_draws_a_picture(path, tmp_path):
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)
    nbclient.execute(notebook, cwd=tmp_path, timeout=600)
    assert any("image/png" in output.get("data", {}) for cell in code for output in cell.outputs)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda x: x.name)
def test_the_examples_of_a_page_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert "curvnet" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_the_links_of_a_page_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [x for x in targets if not (page.parent / x).exists()] == []


@pytest.mark.parametrize("module", [detector, edges, layer, masks, pulling, scans])
def test_docstring_examples_give_what_they_show(module):
    failed, attempted = doctest.testmod(module)
    assert attempted
    assert not failed
