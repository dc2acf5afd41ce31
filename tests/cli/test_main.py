import subprocess
import sys
from pathlib import Path

import numpy as np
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
    for name in ("edges.png", "edges-overlay.png", "tree.png", "retina-plot.png"):
        assert Image.open(Path("new/folder", name)).convert("L").getextrema()[1] > 200
    assert len(Path("new/folder/tree.swc").read_text().splitlines()) > 100
    # The retina's two arcades and their main branches alone are several times its width of 706.
    branches = np.genfromtxt("new/folder/retina-branches.csv", delimiter=",", names=True)
    assert branches["length"][branches["mean_radius"] > 2].sum() > 3 * 706
