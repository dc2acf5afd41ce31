"""Does each extra work at the lowest versions that it allows? It needs `uv` on the path.

Those versions go into a folder that comes first on Python's path, and the tests that need the extra
run there. Torch and torchvision stay as they are installed, since they take gigabytes.
"""

import os
import re
import subprocess
import sys
import tempfile
import tomllib
from pathlib import Path

from reporting import header, parser, row

ROOT = Path(__file__).parents[1]
# The extras that are tried together, and their tests. The last two need newer libraries.
GROUPS = {
    "train dask zarr czi nd2 mrc hdf5 las": (
        "io graph/test_masks.py graph/test_links.py pipeline/test_cluster.py "
        "pipeline/test_result.py frontends/test_bricks.py training/test_module.py"
    ),
    "lif": "io/test_instruments.py",
    "napari": "napari/test_curves.py napari/test_session.py",
}
KEPT = re.compile(r"(torch|torchvision|triton|nvidia-.*|cuda-.*)==")


def outcome(extras: list[str], tests: list[str], folder: Path) -> tuple[str, str]:
    """The version of NumPy, and the last line of pytest."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    wanted = project["dependencies"] + [
        x for k in extras for x in project["optional-dependencies"][k]
    ]
    uv, own = ["uv", "--quiet", "pip"], ["--python", sys.executable]
    resolve = [
        *uv,
        "compile",
        "-",
        *own,
        "--resolution",
        "lowest-direct",
        "--no-annotate",
        "--no-header",
    ]
    pins = subprocess.check_output(resolve, input="\n".join(wanted), text=True).split()
    pins = [pin for pin in pins if not KEPT.match(pin)]
    subprocess.run([*uv, "install", *own, "--no-deps", "--target", folder, *pins], check=True)
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "--tb=line",
        "--disable-warnings",
        "-m",
        "not slow",
        *tests,
    ]
    command += [] if "lif" in extras else ["-k", "not test_lif"]
    environment = os.environ | {"PYTHONPATH": str(folder), "NUMBA_CACHE_DIR": str(folder / "loops")}
    done = subprocess.run(
        command, cwd=ROOT / "tests", env=environment, capture_output=True, text=True
    )
    if done.returncode:
        print(done.stdout[-4000:], done.stderr[-2000:], file=sys.stderr)
    return next(x for x in pins if x.startswith("numpy==")), done.stdout.splitlines()[-1]


def main() -> None:
    arguments = parser(__doc__, data=False)
    arguments.add_argument("--groups", nargs="+", choices=GROUPS, default=GROUPS)
    groups = arguments.parse_args().groups
    header("extras", "with", "tests")
    for extras in groups:
        with tempfile.TemporaryDirectory() as folder:
            row(extras, *outcome(extras.split(), GROUPS[extras].split(), Path(folder)))


if __name__ == "__main__":
    main()
