"""``curvnet tune``."""

from pathlib import Path
from typing import Any

import click

from curvnet.cli import options
from curvnet.cli.errors import caution, report
from curvnet.errors import ResultWarning
from curvnet.io.atomic import check_suffix, check_writable


@click.command(cls=options.ScanCommand)
@click.argument("images", type=options.PATH)
@click.argument("labels", type=options.PATH)
@click.option("-o", "--output", required=True, type=options.PATH, help="The model (.safetensors).")
@click.option("--within", type=options.PATH, metavar="MASK", help="The region that was labelled.")
@click.option("--ignore", type=options.PATH, metavar="MASK", help="The pixels that do not count.")
@click.option(
    "--covers",
    type=click.Choice(["auto", "all", "box", "near"]),
    default="auto",
    help="Where the labels are complete: in all of the image, in the box around them, or only "
    "near them. By default judged from the image.",
)
@options.snap
@options.swc_in_voxels
@options.spacing
@options.part
@options.device
def tune(images: Path, labels: Path, output: Path, **flags: Any) -> None:
    """Find the settings that trace images like yours, from one labelled image or a few.

    IMAGES and LABELS are two files, or two folders whose files are paired by name or number, as
    are those of --within and --ignore. Labels are filled masks, masks of strokes, or SWC files.

    It prints its F-score beside the default's. That runs from 0 to 1, and is high when the traced
    curves lie on the labels and also cover them.

    \b
      curvnet tune picture.png mask.png -o mine.safetensors
      curvnet vessels new/*.png --model mine.safetensors -o traced
    """
    from tqdm import tqdm

    from curvnet.detectors.files import save
    from curvnet.labels.reading import Reader, paired
    from curvnet.tuning.run import tuned

    check_suffix(output, (".safetensors",))
    check_writable(output)
    device = options.choose_device(flags["device"])
    part = options.given(**{name: flags[name] for name in ("spacing", *options.PART)})
    files = paired(images, labels, flags["ignore"], flags["within"])
    examples = Reader(swc_in_voxels=flags["swc_in_voxels"], **part).read(files)
    warnings: list[ResultWarning] = []
    with tqdm(total=1.0, bar_format="{l_bar}{bar}| {elapsed}", disable=None, leave=False) as bar:

        def progress(share: float) -> None:
            bar.update(share - bar.n)

        model = tuned(examples, flags["covers"], flags["snap"], device, progress, warnings.append)
    for warning in warnings:
        caution(labels, warning)
    save(model, output)
    report(str(model.report))
    report(f"Saved. Use it with: curvnet vessels --model {output}{options.as_flags(part)}")
