"""The one place that decodes text and reads tables of numbers."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from curvnet.io.errors import FileError, PathLike, reading

MAX_TEXT_BYTES = 2**32

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)", re.I | re.A)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_PLAIN = str.maketrans({"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None})
_BLANK = ' \t,;|"'
_MAX_TITLE_ROWS = 100


@dataclass(frozen=True)
class Table:
    """The rows of a text file, not yet parsed.

    Attributes:
        names: The header in lower case and without units, if it names an x and a y.
        delimiter: None stands for any run of spaces.
        lines: For each row, its line number in the file.
        has_other_header: Whether the columns have names, but not x and y.
    """

    path: Path
    names: tuple[str, ...]
    delimiter: str | None
    rows: list[str]
    lines: list[int]
    has_other_header: bool = False

    @property
    def filled(self) -> list[int]:
        """The columns that hold a value in the first row."""
        return [i for i, cell in enumerate(_split(self.rows[0], self.delimiter)) if cell]

    def numbers(self, columns: Sequence[int]) -> np.ndarray:
        """These columns as finite float64, ``(N, len(columns))``."""
        if not self.rows:
            return np.empty((0, len(columns)))
        self._check_widths()
        rows = self.rows if self.delimiter == "," else self._with_decimal_points(columns)
        try:
            values = np.loadtxt(
                rows,
                delimiter=self.delimiter,
                usecols=columns,
                ndmin=2,
                quotechar='"',
                comments=None,
            )
            if len(values) == len(rows) and np.isfinite(values).all():
                return values
        except ValueError:
            pass
        # The slow way reads what NumPy cannot, or else finds the line to blame.
        if self.delimiter == ",":
            self._with_decimal_points(columns)
        return np.array([self._parse(row, columns) for row in range(len(rows))])

    def _check_widths(self) -> None:
        """A decimal comma among commas, or a space in a number, would shift the columns."""
        if self.delimiter not in (",", None):
            return
        widths = (row.count(",") + 1 if self.delimiter else len(row.split()) for row in self.rows)
        width = len(self.names) or len(_split(self.rows[0], self.delimiter))
        for row, found in enumerate(widths):
            if found != width and any(_split(self.rows[row], self.delimiter)[width:]):
                raise FileError(
                    f"{self.path}: line {self.lines[row]} has more than {width} values; "
                    "give every row the same columns, with decimal points"
                )

    def _with_decimal_points(self, columns: Sequence[int]) -> list[str]:
        """The rows with points for commas, unless a comma might as well mark thousands."""
        doubtful = None
        for row, text in enumerate(self.rows):
            if "," in text and (self.delimiter != "," or '"' in text):
                cells = _split(text, self.delimiter)
                for cell in (cells[i] for i in columns if i < len(cells) and "," in cells[i]):
                    if self.delimiter == ";" or not _GROUPED.fullmatch(cell):
                        return [text.replace(",", ".") for text in self.rows]
                    doubtful = doubtful or (self.lines[row], cell)
        if doubtful:
            raise FileError(
                f"{self.path}: line {doubtful[0]}: the comma in {doubtful[1]} may mark decimals or "
                "thousands; save the numbers with a decimal point and no grouping"
            )
        return self.rows

    def _parse(self, row: int, columns: Sequence[int]) -> list[float]:
        cells = _split(self.rows[row], self.delimiter)
        values = []
        for cell in (cells[i] if i < len(cells) else "" for i in columns):
            values.append(float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else np.nan)
            if not np.isfinite(values[-1]):
                cause = f"{cell[:40]!r} is not a finite number" if cell else "a value is missing"
                raise FileError(
                    f"{self.path}: line {self.lines[row]}: {cause}; correct or remove it"
                )
        return values


def read_text(path: PathLike) -> str:
    """A file's text, with ``\\n`` for every line end.

    UTF-8, UTF-16 and UTF-32 are recognised. Anything else is read as Windows-1252, which leaves
    numbers and ASCII names right whatever the true code page is.
    """
    path = Path(path)
    with reading(path, "text"):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise FileError(f"{path}: exceeds the limit of 4 GiB for text; use a binary format")
        text = _decode(path.read_bytes())
    if "\0" in text:
        raise FileError(f"{path}: is not text; save it as plain text in UTF-8")
    return re.sub(r"\r+\n?", "\n", text).removeprefix("\ufeff").removesuffix("\x1a")


def read_table(path: PathLike) -> Table:
    """Find the rows of numbers in a file, below any title, comments and header."""
    path = Path(path)
    text = read_text(path)
    lines = (text if text.isascii() else text.translate(_PLAIN)).split("\n")
    kept = [i for i, line in enumerate(lines) if line.strip(_BLANK)[:1] not in ("", "#")]
    for start, first in enumerate(kept[:_MAX_TITLE_ROWS]):
        delimiter = _delimiter(lines[first].partition(" #")[0])
        if delimiter == "":
            continue
        above = _split(lines[kept[start - 1]], delimiter) if start else []
        kept = kept[start:]
        rows = [lines[i].partition(" #")[0] for i in kept]
        names = _header(lines[:first], delimiter)
        other = (
            not names
            and sum(map(bool, above)) > 1
            and len(above) == len(_split(rows[0], delimiter))
        )
        return Table(path, names, delimiter, rows, [i + 1 for i in kept], other)
    return Table(path, _header(lines, ","), ",", [], [i + 1 for i in kept])


def _decode(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return data.decode(encoding)
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:  # UTF-16 with no mark: every other byte is zero.
        return data.decode("utf-16-be" if even > odd else "utf-16-le")
    try:
        return data.decode("utf-8")
    except UnicodeDecodeError:
        return data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")


def _split(line: str, delimiter: str | None) -> list[str]:
    if delimiter is None:
        return [cell.strip('"') for cell in line.split()]
    try:
        cells = next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        cells = [line]
    return [cell.strip() for cell in cells]


def _delimiter(line: str) -> str | None:
    """What separates the numbers of a row, or "" if the line is not such a row."""
    # "1,5 2,5" is two numbers with decimal commas, but "1, 5" is two numbers apart.
    spaced = re.search(r"\d +[-+\d]", line) and not re.search(r",\s|\s,", line)
    for delimiter in (";", "\t", "|", *((None, ",") if spaced else (",", None))):
        cells = [cell for cell in _split(line, delimiter) if cell]
        count = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        # Words between spaces are a title, such as "scan 3 of 12".
        if count >= 2 and (delimiter or count > len(cells) / 2):
            is_tab_and_space = delimiter == "\t" and all(map(_NUMBER.fullmatch, line.split()))
            return None if is_tab_and_space and count < len(line.split()) else delimiter
    return ""


def _header(lines: list[str], delimiter: str | None) -> tuple[str, ...]:
    """The names in the last of the lines above the rows that has an x and a y."""
    for line in reversed(lines[-_MAX_TITLE_ROWS:]):
        line = re.sub(r" *(\([^()]{0,40}\)|\[[^][]{0,40}\])", "", line.lstrip("#/ ").casefold())
        cells = _split(line, delimiter)
        names = tuple(_axis_name(cell) for cell in cells)
        if {"x", "y"} <= set(names):
            return names
    return ()


def _axis_name(cell: str) -> str:
    """Reduce the spellings of a coordinate, such as "Position X" and "x_mm", to its letter."""
    noise = r"(?:pos|position|points?|coord|coordinate|centroid|[nuμcm]?m|px|pixels?)"
    match = re.fullmatch(rf"(?:{noise}[ _.:-]*)?([xyz])(?:[ _./-]*{noise})?", cell)
    return match[1] if match else cell
