"""The ``curvnet`` command: one module for each job.

``--help`` must be quick, so these modules import torch and NumPy only inside functions.
"""

import os

import click

from curvnet import __version__
from curvnet.cli.demo import demo
from curvnet.cli.edges import edges
from curvnet.cli.errors import OneLineGroup
from curvnet.cli.fit import fit
from curvnet.cli.refine import refine
from curvnet.cli.train import train
from curvnet.cli.tune import tune
from curvnet.cli.vessels import vessels


@click.group(
    "curvnet",
    cls=OneLineGroup,
    commands=[demo, edges, fit, refine, train, tune, vessels],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
)
@click.version_option(__version__)
def main() -> None:
    """Find edges, vessels and other thin structures, with sub-pixel position and direction."""
    # On Linux, huge pages save torch a quarter of the time on volumes. It reads this as it loads.
    os.environ.setdefault("THP_MEM_ALLOC_ENABLE", "1")
