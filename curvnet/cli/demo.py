"""``curvnet demo``."""

from importlib import resources
from pathlib import Path

import click

import curvnet
from curvnet.cli import options
from curvnet.cli.edges import edges
from curvnet.cli.outputs import make_folder
from curvnet.cli.vessels import vessels
from curvnet.io.atomic import atomic_output


@click.command()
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
    """Find the edges of a photograph and trace a generated vessel tree."""
    from curvnet.io.geometry import Geometry
    from curvnet.io.volumes import write_scan

    def paths(*names: str) -> list[str]:
        return [str(folder / name) for name in names]

    options.choose_device(device)
    make_folder(folder)
    photo, scan = folder / "astronaut.png", folder / "tree-scan.nii.gz"
    # NASA's portrait of Eileen Collins is in the public domain, and in scikit-image's wheel.
    with atomic_output(photo) as temporary:
        temporary.write_bytes((resources.files("skimage") / "data" / photo.name).read_bytes())
    context.invoke(
        edges,
        pictures=[photo],
        output=paths("edges.png", "edges.svg", "edges.csv"),
        plot=paths("edges-overlay.png"),
        device=device,
    )
    volume = curvnet.synthetic.vessel_tree((64, 96, 128), noise=0.1).image[0].numpy()
    write_scan(scan, volume, Geometry(volume.shape, (0.5, 0.5, 0.5), frame="RAS", unit="mm"))
    context.invoke(
        vessels,
        scans=[scan],
        output=paths("tree.swc", "tree.html"),
        plot=paths("tree.png"),
        branches=paths("tree-branches.csv"),
        junctions=paths("tree-junctions.csv"),
        device=device,
    )
    click.echo(f"Open edges-overlay.png, tree.png and tree.html in {folder}")
