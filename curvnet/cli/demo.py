"""``curvnet demo``."""

from importlib import resources
from pathlib import Path
from typing import TYPE_CHECKING

import click

import curvnet
from curvnet.cli import options
from curvnet.cli.edges import edges
from curvnet.cli.outputs import make_folder
from curvnet.cli.vessels import vessels
from curvnet.io.atomic import atomic_output

if TYPE_CHECKING:
    import numpy as np


@click.command(cls=options.Command)
@click.option(
    "-o",
    "--output",
    "folder",
    type=click.Path(path_type=Path),
    default="demo",
    show_default=True,
    metavar="FOLDER",
    help="Where the pictures and results go.",
)
@options.device
@click.pass_context
def demo(context: click.Context, folder: Path, device: str | None) -> None:
    """Trace a retina and a generated volume, and find the edges of a photograph.

    The inputs stay in the folder, for trying other commands and flags on.
    """

    def paths(*names: str) -> list[str]:
        return [str(folder / name) for name in names]

    options.choose_device(device)
    make_folder(folder)
    write_inputs(folder)
    context.invoke(
        vessels,
        scans=[folder / "retina.png"],
        polarity="dark",
        channel=1,
        output=paths("retina.svg"),
        plot=paths("retina-plot.png"),
        branches=paths("retina-branches.csv"),
        device=device,
    )
    context.invoke(
        edges,
        pictures=[folder / "astronaut.png"],
        output=paths("edges.png", "edges.svg", "edges.csv"),
        plot=paths("edges-overlay.png"),
        device=device,
    )
    context.invoke(
        vessels,
        scans=[folder / "tree-scan.nii.gz"],
        output=paths("tree.swc", "tree.html"),
        plot=paths("tree.png"),
        branches=paths("tree-branches.csv"),
        junctions=paths("tree-junctions.csv"),
        device=device,
    )
    click.echo(f"Open retina-plot.png, edges-overlay.png, tree.png and tree.html in {folder}")


def write_inputs(folder: Path) -> None:
    """The files that the README and the guides use."""
    from PIL import Image

    from curvnet.io.geometry import Geometry
    from curvnet.io.pictures import write_picture
    from curvnet.io.volumes import write_scan

    # Both are in scikit-image's wheel. Mikael Häggström's retina is CC0, and NASA's portrait of
    # Eileen Collins is in the public domain.
    for name, shrink in (("retina.jpg", 2), ("astronaut.png", 1)):
        with (
            (resources.files("skimage") / "data" / name).open("rb") as source,
            atomic_output((folder / name).with_suffix(".png")) as temporary,
        ):
            Image.open(source).reduce(shrink).save(temporary)
    volume = curvnet.synthetic.vessel_tree((64, 96, 128), noise=0.1).image[0].numpy()
    geometry = Geometry(volume.shape, (0.5, 0.5, 0.5), frame="RAS", unit="mm")
    write_scan(folder / "tree-scan.nii.gz", volume, geometry)
    picture, mask = practice_picture(seed=0)
    write_picture(folder / "practice.png", picture)
    write_picture(folder / "practice-mask.png", mask)


def practice_picture(seed: int) -> tuple["np.ndarray", "np.ndarray"]:
    """A dark tree among fainter ones, and a mask of the first alone: a choice for `tune`."""
    wanted, *others = (
        curvnet.synthetic.vessel_tree((192, 192), seed=3 * seed + k, noise=0.05) for k in range(3)
    )
    picture = 0.8 - 0.45 * wanted.image - 0.12 * sum(x.image for x in others)
    return picture[0].numpy(), wanted.mask[0].float().numpy()
