import subprocess
import sys
from pathlib import Path

from PIL import Image


def test_help_loads_neither_torch_nor_numpy():
    script = (
        "import sys; from curvnet.cli import main\n"
        "for name in main.commands: main([name, '--help'], standalone_mode=False)\n"
        "assert not {'torch', 'numpy'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True, capture_output=True)


def test_the_demo_leaves_pictures_and_results(run):
    run("demo -o new/folder")
    for name in ("edges.png", "edges-overlay.png", "tree.png"):
        assert Image.open(Path("new/folder", name)).convert("L").getextrema()[1] > 200
    assert len(Path("new/folder/tree.swc").read_text().splitlines()) > 100
