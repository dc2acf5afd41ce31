"""Strokes on a blank SVG page that lies exactly over the picture."""

from collections.abc import Iterable, Sequence
from html import escape

from curvnet.errors import PathLike
from curvnet.io.atomic import atomic_output


def write_svg(
    path: PathLike,
    elements: Iterable[str],
    *,
    shape: Sequence[int],
    box: Sequence[float],
    stroke_width: float,
    description: str,
) -> None:
    """Write a page of ``shape`` (H, W) pixels that shows ``box``: left, top, width, height."""
    with atomic_output(path) as out, out.open("w", encoding="utf-8", newline="\n") as file:
        file.write(
            '<?xml version="1.0" encoding="UTF-8"?>\n'
            f'<svg xmlns="http://www.w3.org/2000/svg" width="{shape[1]}" height="{shape[0]}" '
            f'viewBox="{" ".join(f"{value:.9g}" for value in box)}">\n'
            f"<desc>{escape(description)}</desc>\n"
            f'<g fill="none" stroke="black" stroke-width="{stroke_width:.6g}" '
            'stroke-linecap="round" stroke-linejoin="round">\n'
        )
        file.writelines(f"{element}\n" for element in elements)
        file.write("</g>\n</svg>\n")
