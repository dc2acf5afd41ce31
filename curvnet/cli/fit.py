"""``curvnet fit``."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from curvnet.cli import options
from curvnet.cli.errors import run_jobs
from curvnet.cli.outputs import Job, Output, plan


@click.command(cls=options.Command)
@click.argument("clouds", nargs=-1, required=True, type=options.PATH)
@options.output(
    "-o",
    "--output",
    help="The fitted points, each with its normal or tangent and its probability q of lying on "
    "the surface or curve (.ply, .xyz, .csv).",
)
@click.option(
    "--structure",
    type=click.Choice(["surface", "curve"]),
    help="By default a surface in 3D, and a curve in 2D.",
)
@click.option("--smoothness", type=options.Number(), help="Above 1 smooths more, and below 1 less.")
@click.option(
    "--neighbours",
    type=click.IntRange(min=3),
    metavar="N",
    help="How many nearest points each is compared with. By default the noise decides.",
)
@click.option(
    "--curvature",
    type=click.Choice(["cocircular", "squared", "absolute"]),
    help="How bending is penalised. The default, cocircular, is the most accurate on smooth "
    "shapes. Absolute keeps corners sharper.",
)
@click.option(
    "--drop-strays",
    is_flag=True,
    help="Leave out the strays: points with a probability below 0.5 of lying on the fit.",
)
@options.device
def fit(
    clouds: Sequence[Path],
    output: Sequence[str],
    structure: str | None,
    drop_strays: bool,
    device: str | None,
    **settings: Any,
) -> None:
    """Fit a surface or a curve to point clouds (.ply, .xyz, .csv, .las, .laz).

    Results keep the input's order, frame and unit. -o may be repeated. It takes a file, a folder,
    or a path in which {name} stands for the input's name.

    \b
      curvnet fit scan.ply -o surface.ply --drop-strays
      curvnet fit wire.xyz --structure curve -o wire.csv
    """
    from curvnet.io.clouds import CLOUD_SUFFIXES, read_cloud, write_cloud

    jobs = plan(clouds, {"-o": Output(output, CLOUD_SUFFIXES, "{name}-fit.ply")})
    chosen_device = options.choose_device(device)

    def work(job: Job) -> str:
        import torch

        from curvnet.detectors.clouds import SurfaceFit, fit_curve, fit_surface

        points = read_cloud(job.source)
        if structure == "surface" and points.shape[1] == 2:
            raise ValueError(
                "has two coordinates, but a surface needs three; use --structure curve"
            )
        surface = structure != "curve" and points.shape[1] == 3
        # Map coordinates are too large for float32, but their offsets from the mean are not.
        centred = torch.from_numpy(points - points.mean(0)).float()
        solve = fit_surface if surface else fit_curve
        result = solve(centred.to(chosen_device), **options.given(**settings))
        fitted = points + (result.point.cpu() - centred).numpy()
        direction = result.normal if isinstance(result, SurfaceFit) else result.tangent
        vectors, q = direction.numpy(force=True), result.q.numpy(force=True)
        kept = q >= (0.5 if drop_strays else 0)
        for path in job.targets["-o"]:
            write_cloud(path, fitted[kept], vectors[kept], q[kept], normals=surface)
        return (
            f"a {'surface' if surface else 'curve'} through {(q >= 0.5).sum()} points, "
            f"and {(q < 0.5).sum()} strays (the input's frame and unit)"
        )

    run_jobs(jobs, work)
