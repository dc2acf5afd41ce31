"""Find the line above a table that names its columns, among titles and comments.

A *header* is a line of names alone. A *remark* is a comment or a title. It may list the columns, as
in "# columns: id x y z", or it may only mention x and y in a sentence.
"""

import re
from collections.abc import Callable, Sequence

_AXIS_AFFIX = r"(?:pos|position|points?|coord|coordinate|centroid|[nuμcm]?m|px|pixels?)"
_ROW_NUMBER = r"(?:point|node|track)?_?(?:id|index|idx|no|nr|num|number)"
_USUAL_COLUMN_NAME = re.compile(
    rf"[xyz]|[nt][xyz]|[rgbinqt]|{_ROW_NUMBER}|"
    r"name|label|type|class|time|frame|track|particle|intensity|value|radius|red|green|blue|\w+_\w+"
)
_ANNOUNCEMENT = re.compile(r"\b(?:col|field|format|header|variable|coordinate|ax[ie]s)", re.I)
_COMMENT_MARKS = "#/% "
_AXES = {"x", "y", "z"}

Split = Callable[[str], list[str]]


class AmbiguousHeaderError(ValueError):
    """A line may name the columns or be prose, and the two would give other coordinates."""


def names_in(line: str, split: Split) -> tuple[str, ...]:
    """The line's cells in lower case and without units, if there are an x and a y among them."""
    line = re.sub(
        r" *(\([^()]{0,40}\)|\[[^][]{0,40}\])", "", line.lstrip(_COMMENT_MARKS).casefold()
    )
    names = tuple(_axis_name(cell) for cell in split(line))
    return names if {"x", "y"} <= set(names) else ()


def column_names(
    lines: Sequence[str], split: Split, width: int, is_spaced: bool
) -> tuple[str, ...]:
    """The names that these lines give to `width` columns. A header is preferred to a remark.

    `is_spaced` says that spaces separate the table's values.
    """
    remarks = []
    for line in reversed(lines):
        names = names_in(line, split)
        is_comment = line.lstrip().startswith(("#", "//", "%"))
        if names and not is_comment and (len(names) <= width or not is_spaced):
            return names
        remarks.append(line)
    partial: tuple[str, ...] = ()
    for line in remarks:
        names = _names_in_remark(line, split, width, is_spaced)
        if len(names) == width and all(names):
            return names
        partial = partial or names
    return partial


def starts_with_a_count(line: str, width: int) -> bool:
    """Whether a comment lists `width` columns, of which the first only numbers the rows."""
    words = _words(re.split("[:=]", line)[-1].lstrip(_COMMENT_MARKS).casefold())
    return len(words) == width and bool(re.fullmatch(_ROW_NUMBER, words[0]))


def _names_in_remark(line: str, split: Split, width: int, is_spaced: bool) -> tuple[str, ...]:
    """The columns' names, with "" for those that it leaves out. An ordinary sentence gives none."""
    prefix, clause = _clause_with_axes(line, split, width, is_spaced)
    cells, words = names_in(clause, split), names_in(clause, _words)
    names = cells if len(_AXES & set(cells)) >= len(_AXES & set(words)) else words
    if not names or (len(names) != width and any(re.fullmatch(r"[-+.\d]+", x) for x in names)):
        return ()
    axes = [name for name in names if name in _AXES]
    places = [i for i, name in enumerate(names) if name in _AXES]
    leading = names[: places[-1] + 1]
    is_announced = bool(_ANNOUNCEMENT.search(prefix))
    if is_announced or not prefix:
        is_plain = all(map(_USUAL_COLUMN_NAME.fullmatch, leading))
        is_list = (names is cells and not is_spaced) or bool(re.search(r"\S\t", clause))
        if len(names) == width and (is_plain or is_list or is_announced):
            return names
        if is_plain and is_list and len(names) < width:
            return names  # The rows are then refused, since decimal commas may have split them.
        if is_plain and len(leading) <= width and len(axes) == len(set(axes)) >= min(3, width):
            return leading + ("",) * (width - len(leading))
    # The line may be an ordinary sentence. Ignoring it is safe, unless it suggests that x, y and z
    # are not the first columns in that order.
    axes_are_adjacent = places[-1] - places[0] < len(axes)
    follows_a_column_name = (
        places[0] > 0 and len(axes) < width and _USUAL_COLUMN_NAME.fullmatch(names[places[0] - 1])
    )
    is_shifted = leading != tuple(axes) and (
        len(names) == width or (axes_are_adjacent and len(names) < width)
    )
    if is_shifted or (axes_are_adjacent and (follows_a_column_name or axes != sorted(axes))):
        raise AmbiguousHeaderError(line.strip())
    return ()


def _clause_with_axes(line: str, split: Split, width: int, is_spaced: bool) -> tuple[str, str]:
    """Of "columns: id x y z", what comes before the part with the x and the y, and that part."""
    line = re.sub(r"\([^()]*[:=][^()]*\)", "", line)
    if not is_spaced and len(cells := names_in(line, split)) == width and set(cells) >= _AXES:
        return "", line  # Its colons belong to names such as "Points:X".
    clauses = re.split("[:=]", line)
    for at, clause in enumerate(clauses):
        has_values = re.match(r"\W*\d", "".join(clauses[at + 1 :]))  # As in "size z y x: 2 1 1".
        if not has_values and (names_in(clause, _words) or names_in(clause, split)):
            return "".join(clauses[:at]), clause.strip(" ")
    return "", ""


def _words(line: str) -> list[str]:
    return re.findall(r"[^\s,;|\"]+", line.rstrip(". "))


def _axis_name(cell: str) -> str:
    """Reduce the spellings of a coordinate, such as "Position X" and "x_mm", to its letter."""
    match = re.fullmatch(rf"(?:{_AXIS_AFFIX}[ _.:-]*)?([xyz])(?:[ _./-]*{_AXIS_AFFIX})?", cell)
    return match[1] if match else cell
