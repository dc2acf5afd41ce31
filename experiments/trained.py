"""``curvnet train``, run as a user would on some scans of a field."""

import shutil
import subprocess
import sys
from collections.abc import Sequence
from pathlib import Path

import fields
import numpy as np
from PIL import Image


def trained(
    folder: Path,
    scans: Sequence[fields.Scan],
    *flags: object,
    masks: Sequence[np.ndarray] | None = None,
) -> Path:
    """The model's file, in an empty folder. `masks` stand in for the scans' own labels."""
    for part in ("images", "labels", "views"):
        (folder / part).mkdir(parents=True)
    for k, scan in enumerate(scans):
        shutil.copy(scan.path, folder / f"images/{k}{scan.path.suffix}")
        Image.fromarray(scan.mask if masks is None else masks[k]).save(folder / f"labels/{k}.png")
        Image.fromarray(scan.inside).save(folder / f"views/{k}.png")
    within = ["--within", "views"] if any(scan.view for scan in scans) else []
    line = ["train", "images", "labels", "-o", "model.safetensors", *within, *map(str, flags)]
    subprocess.run(
        [sys.executable, "-m", "curvnet", *line], cwd=folder, stdout=sys.stderr, check=True
    )
    return folder / "model.safetensors"
