"""``curvnet train``."""

from pathlib import Path
from typing import Any

import click

from curvnet.cli import options

_FRONT_ENDS = ["unet", "resnet18", "resnet34", "resnet50", "affine", "monotone", "network"]


@click.command(cls=options.ScanCommand)
@click.argument("images", type=options.PATH)
@click.argument("labels", type=options.PATH)
@click.option("-o", "--output", required=True, type=options.PATH, help="The model (.safetensors).")
@click.option(
    "--task",
    type=click.Choice(["vessels", "edges"]),
    help="By default vessels, and edges for a ResNet.",
)
@click.option(
    "--front-end",
    type=click.Choice(_FRONT_ENDS),
    help="A new model to train. By default vessels start from the shipped model, and edges from a "
    "new unet. The last three only adapt the classical detector.",
)
@click.option(
    "--polarity",
    type=click.Choice(["bright", "dark"]),
    help="Whether vessels are brighter or darker than the background. By default found from the "
    "data.",
)
@click.option(
    "--ignore", type=options.PATH, metavar="FOLDER", help="Masks of the pixels to ignore."
)
@click.option(
    "--within", type=options.PATH, metavar="FOLDER", help="Masks of the pixels that count."
)
@options.snap
@options.swc_in_voxels
@options.spacing
@options.channel
@click.option(
    "--steps",
    type=click.IntRange(1),
    metavar="N",
    help="How many steps to train. By default 600 from the shipped model, 2000 for a new network, "
    "and 150 to adapt the classical detector.",
)
@click.option("--init", metavar="NAME_OR_PATH", help="A tuned or a trained model to go on from.")
@click.option("--weights", metavar="PATH", help="A ResNet's ImageNet weights, or 'none'.")
@click.option("--config", type=options.PATH, help="More settings (.yaml). Flags take precedence.")
@click.option("--resume", is_flag=True, help="Go on with the interrupted run of this command.")
@options.device
@click.option(
    "--devices",
    type=click.IntRange(1),
    metavar="N",
    help="How many GPUs, or processes on the CPU, to train on. By default 1.",
)
def train(
    images: Path, labels: Path, output: Path, config: Path | None, resume: bool, **flags: Any
) -> None:
    """Train a model on a folder of images and a folder of labels.

    Labels are filled masks or SWC files for vessels, and boundary maps for edges. They are paired
    with the images by name or number.

    \b
      curvnet train images masks -o model.safetensors
      curvnet vessels new.tif --model model.safetensors -o vessels.svg
    """
    from curvnet.training import run
    from curvnet.training.config import read_config, subset

    settings = (read_config(config) if config else {}) | options.given(**flags)
    device = options.choose_device(settings.get("device"))
    same = options.as_flags(subset(settings, ["channel", "spacing"]))
    model = run.train(images, labels, output, settings, device=device, resume=resume)
    click.echo(f"Saved. Use it with: curvnet {model.task} --model {output}{same}")
