"""The one place that decodes text and reads tables of numbers."""

import codecs
import csv
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from curvnet.errors import FileError, PathLike, reading
from curvnet.io.headers import AmbiguousHeaderError, column_names, names_in, starts_with_a_count

MAX_TEXT_BYTES = 2**32

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_NUMBER = re.compile(r"[+-]?(?:(?:\d+(?:[.,]\d*)?|[.,]\d+)(?:e[+-]?\d+)?|nan|inf)", re.I | re.A)
_MAYBE_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TO_PLAIN_CHARACTERS = str.maketrans(
    {"\u2212": "-", "\xa0": " ", "\u202f": " ", "\ufeff": None, "\u200b": None}
)
_DELIMITERS = (";", "\t", "|", ",", None)
# A blank row, a code fence or a comment. A spreadsheet's "#DIV/0!" or "#N/A" is a bad value.
_NO_ROW = re.compile(r"""[ \t,;|"]*(?:$|```|#(?!N/A|[A-Z/0]+[!?]))""")
_TOTAL = re.compile(r"(?:(?:grand )?totals?|sum|mean|average):?", re.I)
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
        """The columns that hold a value in any of the first rows."""
        rows = [_split(row, self.delimiter) for row in self.rows[:_MAX_TITLE_ROWS]]
        return sorted({i for cells in rows for i, cell in enumerate(cells) if cell})

    def check_no_total(self) -> None:
        """Refuse a last row that a spreadsheet has added up from the others."""
        first, last = (_split(row, self.delimiter) for row in (self.rows[0], self.rows[-1]))
        for cell in set(last) - set(first):
            if _TOTAL.fullmatch(cell):
                raise FileError(f"{self.path}: line {self.lines[-1]} is a {cell!r} row; remove it")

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
        """Refuse a row with too many values, as from a decimal comma or a space in a number."""
        widths = (
            row.count(self.delimiter) + 1 if self.delimiter else len(row.split())
            for row in self.rows
        )
        width = len(self.names) or len(_split(self.rows[0], self.delimiter))
        for row, found in enumerate(widths):
            if found != width and any(_split(self.rows[row], self.delimiter)[width:]):
                raise FileError(
                    f"{self.path}: line {self.lines[row]} has more than {width} values; "
                    "give every row the same columns, with decimal points"
                )

    def _with_decimal_points(self, columns: Sequence[int]) -> list[str]:
        """The rows with decimal commas turned into points. Raises if they may mark thousands."""
        doubtful = None
        for row, text in enumerate(self.rows):
            if "," in text and (self.delimiter != "," or '"' in text):
                cells = _split(text, self.delimiter)
                for cell in (cells[i] for i in columns if i < len(cells) and "," in cells[i]):
                    if self.delimiter == ";" or not _MAYBE_THOUSANDS.fullmatch(cell):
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


def read_text(path: PathLike, *, any_code_page: bool = False) -> str:
    """A file's text, from UTF-8, UTF-16 or UTF-32, with plain spaces, minus signs and line ends.

    A legacy code page cannot be told from another, so it is refused. With ``any_code_page`` it
    is read as Windows-1252, which leaves numbers and ASCII names right whichever it is.
    """
    path = Path(path)
    with reading(path, "text"):
        if path.stat().st_size > MAX_TEXT_BYTES:
            raise FileError(f"{path}: exceeds the limit of 4 GiB for text; use a binary format")
        data = path.read_bytes()
        try:
            text = data.decode(_encoding(data))
        except UnicodeDecodeError as error:
            if not any_code_page:
                line = data.count(b"\n", 0, error.start) + 1
                raise FileError(f"{path}: line {line} is not Unicode; save it as UTF-8") from error
            text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", "replace")
    if "\0" in text:
        raise FileError(f"{path}: is not text; save it as plain text in UTF-8")
    text = text if text.isascii() else text.translate(_TO_PLAIN_CHARACTERS)
    return re.sub(r"\r+\n?", "\n", text).removesuffix("\x1a")


def read_table(path: PathLike, *, named: bool = True) -> Table:
    """Find the rows of numbers in a file, below any title, comments and header.

    Pass ``named=False`` for a format with a fixed order of columns, such as SWC. No line is then
    read as the columns' names.
    """
    path = Path(path)
    lines = read_text(path, any_code_page=True).split("\n")
    kept = [i for i, line in enumerate(lines) if not _NO_ROW.match(line)]
    rows = [lines[i].partition(" #")[0] for i in kept]
    start, delimiter = _first_row(rows[:_MAX_TITLE_ROWS])
    if delimiter == "":
        return Table(path, (), ",", [], [i + 1 for i in kept])
    split = partial(_split, delimiter=delimiter)
    titles = lines[: kept[start]][-_MAX_TITLE_ROWS:] if named else []
    width = len(split(rows[start]))
    try:
        names = column_names(titles, split, width, delimiter is None)
    except AmbiguousHeaderError as error:
        raise FileError(
            f"{path}: cannot tell whether {str(error)[:60]!r} names the columns; "
            "remove it, or put a line with only the columns' names below it"
        ) from error
    above = _split(rows[start - 1], delimiter) if start else []
    is_header = sum(map(bool, above)) > 1 and len(above) == width
    is_header = is_header or any(starts_with_a_count(line, width) for line in titles)
    numbers = [i + 1 for i in kept[start:]]
    return Table(path, names, delimiter, rows[start:], numbers, is_header and not names)


def _first_row(rows: list[str]) -> tuple[int, str | None]:
    """Where the numbers start, and what separates them: "" if there are none."""
    splits = [partial(_split, delimiter=delimiter) for delimiter in _DELIMITERS]
    headers = (i for i, row in enumerate(rows) if any(names_in(row, split) for split in splits))
    top = next(headers, -1) + 1
    for start in range(top, len(rows)):
        if (delimiter := _delimiter(rows[start])) != "":
            break
    else:
        return 0, ""
    # A first row with a bad value must be reported, not passed over as a title.
    width = len(_split(rows[start], delimiter))
    while start > top:
        cells = _split(rows[start - 1], delimiter)
        if len(cells) != width or not any(map(_NUMBER.fullmatch, cells)):
            break
        start -= 1
    return start, delimiter


def _encoding(data: bytes) -> str:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if data.startswith(mark):
            return encoding
    even, odd = data[0:400:2].count(0), data[1:400:2].count(0)
    if abs(even - odd) > len(data[:400]) / 4:  # UTF-16 with no mark: every other byte is zero.
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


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
    for delimiter in (*_DELIMITERS[:3], None, ",") if spaced else _DELIMITERS:
        cells = [cell for cell in _split(line, delimiter) if cell]
        count = sum(bool(_NUMBER.fullmatch(cell)) for cell in cells)
        # Words between spaces are a title, such as "scan 3 of 12".
        if count >= 2 and (delimiter or count > len(cells) / 2):
            mixed = count < len(line.split()) and all(map(_NUMBER.fullmatch, line.split()))
            return None if delimiter == "\t" and mixed else delimiter
    return ""
