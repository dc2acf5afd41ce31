"""Does `curvnet.metrics` agree with BSDS500's published scorer on that scorer's own examples?"""

import argparse
from pathlib import Path

import numpy as np
from datasets import bsds_labels
from PIL import Image

from curvnet import metrics


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", type=Path, required=True, help="the folder that holds bsds500")
    folder = parser.parse_args().data / "bsds500/scorer_check"
    if not folder.is_dir():
        parser.error(f"there is no {folder}")

    published = np.loadtxt(folder / "eval_bdry_thr.txt")
    images = [
        (np.array(Image.open(path)) / 255, bsds_labels(path.with_suffix(".mat")))
        for path in sorted(folder.glob("*.png"))
    ]
    print("| threshold | recall | published | precision | published | F | published |")
    print("| --- " * 7 + "|")
    rows = [(f"{k + 1}/6", [(k + 1) / 6], row) for k, row in enumerate(published)]
    rows.append(("ODS", np.arange(1, 6) / 6, np.loadtxt(folder / "eval_bdry.txt")))
    for name, thresholds, theirs in rows:
        ours = metrics.ods(metrics.edge_counts(*image, thresholds) for image in images)
        cells = ours.recall, theirs[1], ours.precision, theirs[2], ours.f, theirs[3]
        print(f"| {name} |", " | ".join(f"{cell:.4f}" for cell in cells), "|")


if __name__ == "__main__":
    main()
