import shlex

import pytest
from click.testing import CliRunner

from curvnet.cli import main


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command line in an empty folder, and check how it exits."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("CURVNET_DEBUG", raising=False)

    def run(line, code=0):
        result = CliRunner().invoke(main, shlex.split(line))
        assert result.exit_code == code, result.output
        return result

    return run


@pytest.fixture
def refused(run, tmp_path):
    """Check that a command line fails with one line that has these words, and writes nothing."""

    def files():
        return {path: path.read_bytes() for path in tmp_path.rglob("*") if path.is_file()}

    def refused(line, words, code=1):
        before = files()
        result = run(line, code)
        assert len(result.stderr.splitlines()) == 1 and words in result.stderr, result.stderr
        assert files() == before

    return refused
