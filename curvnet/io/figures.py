"""Plots and web pages, written whole or not at all."""

from typing import TYPE_CHECKING

from curvnet.errors import PathLike
from curvnet.io.atomic import atomic_output, check_suffix

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FIGURE_SUFFIXES = (".png", ".jpg", ".jpeg", ".pdf", ".svg")


def write_figure(path: PathLike, figure: "Figure") -> None:
    kind = check_suffix(path, FIGURE_SUFFIXES)[1:]
    with atomic_output(path) as temporary:
        figure.savefig(temporary, format=kind)


def write_page(path: PathLike, html: str) -> None:
    with atomic_output(path) as temporary:
        temporary.write_text(html, encoding="utf-8", errors="replace")
