"""``curvnet train``."""

from pathlib import Path
from typing import Any

import click

from curvnet.cli import options

_PATH = click.Path(readable=False, path_type=Path)
_FRONT_ENDS = ["unet", "resnet18", "resnet34", "resnet50", "affine", "monotone", "network"]


@click.command(cls=options.ScanCommand)
@click.argument("images", type=_PATH)
@click.argument("labels", type=_PATH)
@click.option("-o", "--output", required=True, type=_PATH, help="The model (.safetensors).")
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
    help="The vessels against their ground. By default found from the data.",
)
@click.option("--ignore", type=_PATH, metavar="FOLDER", help="Masks of the pixels to ignore.")
@click.option("--within", type=_PATH, metavar="FOLDER", help="Masks of the pixels that count.")
@options.snap
@options.swc_in_voxels
@options.spacing
@click.option("--channel", type=int, metavar="N", help="Which channel to read, from 0.")
@click.option("--steps", type=click.IntRange(1), metavar="N", help="How long to train.")
@click.option("--init", metavar="NAME_OR_PATH", help="A tuned or a trained model to go on from.")
@click.option("--weights", metavar="PATH", help="A ResNet's ImageNet weights, or 'none'.")
@click.option("--config", type=_PATH, help="More settings (.yaml). Flags take precedence.")
@click.option("--resume", is_flag=True, help="Go on with the interrupted run of this command.")
@options.device
@click.option("--devices", type=click.IntRange(1), metavar="N", help="How many to train on.")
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
    from curvnet.training.config import read_config

    settings = (read_config(config) if config else {}) | options.given(**flags)
    device = options.choose_device(settings.get("device"))
    model = run.train(images, labels, output, settings, device=device, resume=resume)
    channel = f" --channel {settings['channel']}" if "channel" in settings else ""
    click.echo(f"Saved. Use it with: curvnet {model.task} --model {output}{channel}")
