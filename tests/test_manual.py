"""The manual's examples run, and its links lead somewhere. `make docs` runs the notebooks."""

import re
import shlex
import shutil
from pathlib import Path

import nbformat
import pytest
from click.testing import CliRunner

from curvnet.cli import main
from curvnet.cli.demo import write_inputs

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]


def examples(page, language="python"):
    pattern = rf"^```{language}\n(.*?)^```"
    return re.findall(pattern, page.read_text("utf-8"), re.MULTILINE | re.DOTALL)


def commands(page):
    """Those that need only the demo's files."""
    lines = "".join(examples(page, "sh")).replace("\\\n", " ").splitlines()
    return [shlex.split(x, comments=True)[1:] for x in lines if " demo/" in x]


@pytest.fixture(scope="module")
def demo_inputs(tmp_path_factory):
    write_inputs(folder := tmp_path_factory.mktemp("demo"))
    return folder


@pytest.fixture
def after_the_demo(demo_inputs, tmp_path, monkeypatch):
    shutil.copytree(demo_inputs, tmp_path / "demo")
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize("path", sorted((ROOT / "notebooks").glob("*.ipynb")), ids=lambda x: x.stem)
def test_a_notebook_is_stored_without_output(path):
    notebook = nbformat.read(path, 4)
    code = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs or cell.execution_count for cell in code)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda x: x.name)
def test_the_examples_of_a_page_run(page, after_the_demo):
    names = {"__name__": "__main__"}
    for example in examples(page):
        exec(compile(example, page.name, "exec"), names)
    assert "curvnet" in names


@pytest.mark.parametrize("page", PAGES, ids=lambda x: x.name)
def test_the_links_of_a_page_lead_to_files(page):
    targets = re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    assert [x for x in targets if not (page.parent / x).exists()] == []


@pytest.mark.parametrize("page", [page for page in PAGES if commands(page)], ids=lambda x: x.name)
def test_the_commands_of_a_page_run_without_a_warning(page, after_the_demo):
    for words in commands(page):
        result = CliRunner().invoke(main, words)
        assert result.exit_code == 0 and "warning" not in result.stderr.lower(), result.output


def test_every_picture_is_shown_and_small():
    text = "".join(page.read_text("utf-8") for page in PAGES)
    for picture in (ROOT / "docs/pictures").iterdir():
        assert f"pictures/{picture.name})" in text and picture.stat().st_size < 200_000
