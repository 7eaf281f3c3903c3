"""A sheet of cells, and the table that lies in it."""

import functools
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from pymcglm._errors import InputError, listing

Text = Any  # an Arrow array of strings
MISSING = frozenset(["", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "#N/D"])
TOP = 200  # the rows that are searched for the layout
_UNNAMED = ("", "Unnamed: 0")  # the row names of R, and of pandas
looks_numeric = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?").fullmatch


def option(name: str, value: object) -> str:
    """How to give a setting, on the command line and in Python or an analysis file."""
    shown = value[0] if isinstance(value, list) else value
    flag = {"factors": "factor"}.get(name, name)
    return f"--{flag} {shown!r} (or {name}={value!r})"


def matches(text: Text, pattern: str) -> Any:
    return pc.match_substring_regex(text, f"^(?:{pattern})$")


def among(text: Text, values: Iterable[str]) -> Any:
    return pc.is_in(text, pa.array(list(values), text.type))


def has_only(text: Text, first: str, last: str) -> bool:
    """Whether all its bytes lie in a range, which is much quicker to see than its cells."""
    for chunk in filter(len, text.chunks):
        _, bounds, letters = chunk.buffers()
        start, stop = np.frombuffer(bounds, np.int32)[[chunk.offset, chunk.offset + len(chunk)]]
        own = np.frombuffer(letters or b"", np.uint8)[start:stop]
        if own.size and not ord(first) <= own.min() <= own.max() <= ord(last):
            return False
    return True


def without(text: Text, blanked: Any) -> Text:
    """Not by if_else, which corrupts a slice of strings in pyarrow 16."""
    if not pc.any(blanked).as_py():
        return text
    whole = pa.concat_arrays(getattr(text, "chunks", [text]))
    valid = np.packbits(np.asarray(pc.and_not(text.is_valid(), blanked)), bitorder="little")
    buffers = [pa.py_buffer(valid), *whole.buffers()[1:]]
    return pa.chunked_array([pa.Array.from_buffers(text.type, len(text), buffers)])


@dataclass
class Sheet:
    """The rows that are not blank, as columns of trimmed text. Past a row's end, that is null."""

    columns: list[Text]
    lines: Callable[[], Iterable[int]]  # found only when a message needs one
    unit: str  # "line" or "row"
    notes: list[str]
    delimiter: str | None = None
    quotes_first_cell: bool = False
    numbers: list[Any] | None = None  # where a workbook holds a number, rather than text

    def rows(self, start: int, count: int) -> list[list[str]]:
        cut = [column.slice(start, count).to_pylist() for column in self.columns]
        return [[cell for cell in row if cell is not None] for row in zip(*cut, strict=True)]

    def line(self, row: int) -> int:
        return next(itertools.islice(self.lines(), row, None))


@dataclass(frozen=True)
class Column:
    name: str
    text: Text
    sheet: Sheet
    start: int = 0  # its first row in the sheet,
    position: int = 0  # and which of the sheet's columns it is

    @functools.cached_property
    def distinct(self) -> Text:
        return self.text.unique().drop_null()

    def line(self, cell: str) -> int:
        return self.sheet.line(self.start + pc.index(self.text, cell).as_py())

    def place(self, cell: str) -> str:
        return f"{self.sheet.unit} {self.line(cell)}"

    def written(self) -> Text:
        """The cells whose meaning depends on the decimal mark."""
        own = self.sheet.numbers
        return without(self.text, own[self.position][self.start :]) if own else self.text


def find_table(sheet: Sheet, header: int | None) -> tuple[list[Column], Text | None]:
    """Its columns, and its row names."""
    if not sheet.columns or len(sheet.columns[0]) < 2:
        raise InputError("It has no table: that needs a row of names, and rows of data below it.")
    at = _find_header(sheet) if header is None else _given_header(sheet, header)
    where = f"{sheet.unit} {sheet.line(at)}"
    sheet.notes += [f"The names are on {where}; the text above them was skipped."] * bool(at)
    (names, *top), body = sheet.rows(at, TOP), [column[at + 1 :] for column in sheet.columns]
    if not top:
        raise InputError(f"It has no data below the names on {where}.")
    names = [""] * _lacks_name_of_row_names(sheet, names, top) + names
    while not names[-1] and not _filled(body[len(names) - 1]):
        names.pop()
    _check_widths(sheet, len(names), body, at + 1)
    kept, row_names = [k for k, name in enumerate(names) if name or _filled(body[k])], None
    first = body[kept[0]]
    if names[kept[0]] in _UNNAMED and len(kept) > 1 and len(first.unique()) == len(first):
        row_names = body[kept.pop(0)]
        sheet.notes.append("The first column has no name, and was taken as the row names.")
    columns = [
        Column(names[k] or f"column{n}", body[k], sheet, at + 1, k) for n, k in enumerate(kept, 1)
    ]
    return columns, row_names


def _filled(text: Text) -> bool:
    return bool(pc.max(pc.binary_length(text)).as_py())


def _given_header(sheet: Sheet, header: int) -> int:
    for row, line in enumerate(sheet.lines()):
        if line == header:
            return row
    raise InputError(f"header is {header!r}, but that {sheet.unit} is blank or past the end.")


def _find_header(sheet: Sheet) -> int:
    """The first row that names every column, but perhaps the first."""
    rows = sheet.rows(0, TOP)
    used = sorted({k for row in rows[len(rows) // 2 :] for k, cell in enumerate(row) if cell})
    filled = [sum(map(bool, row)) for row in rows]
    wordy = [not any(map(looks_numeric, row)) for row in rows]

    def names_all(k: int) -> bool:
        row, below = rows[k], rows[k + 1 :]
        comment = row[0].startswith("# ") and filled[k] < len(used)
        more_names = len(below) > 1 and wordy[k + 1] and not any(wordy[k + 2 :])
        subtitle = more_names and filled[k] < len(used) <= len(set(below[0]) - MISSING)
        whole = all(j < len(row) and row[j] for j in used[1:] or used)
        return not (comment or subtitle) and (whole or _lacks_name_of_row_names(sheet, row, below))

    at = next(filter(names_all, range(len(rows))), len(rows) - 1)
    # A row of data comes first if some column has no name.
    above = next((k for k in range(at, -1, -1) if wordy[k]), None)
    if above is not None and (above == at or filled[above] > len(used) / 2):
        return above
    if at and filled[0] > 1 and wordy[0]:
        return 0  # too few names: the check of the widths says so
    line = sheet.line(at)
    raise InputError(
        f"No names were found: {sheet.unit} {line} holds {listing(rows[at], 4)}, which looks like "
        f"data. Add a row of names or, if those are the names, use {option('header', line)}."
    )


def _lacks_name_of_row_names(sheet: Sheet, names: list[str], body: Sequence[list[str]]) -> bool:
    """R's write.table writes one name fewer than there are columns."""
    if sheet.delimiter is None or not body or any(len(row) != len(names) + 1 for row in body):
        return False
    # Between commas, a decimal comma also adds a cell to each row. R quotes its row names.
    plausible = sheet.delimiter != "," or sheet.quotes_first_cell
    plausible &= any(row[-1] for row in body) and any(map(looks_numeric, body[0]))
    return plausible and len({row[0] for row in body}) == len(body)


def _check_widths(sheet: Sheet, width: int, body: list[Text], start: int) -> None:
    wrong = [pc.is_null(body[width - 1]), *(pc.not_equal(extra, "") for extra in body[width:])]
    if found := [start + k for each in wrong if (k := pc.index(each, True).as_py()) >= 0]:
        [row] = sheet.rows(min(found), 1)
        cause = (
            "A value may hold the delimiter without quotes, as a decimal comma can"
            if len(row) > width
            else "Complete it, or delete it if it is a note"
        )
        raise InputError(
            f"On {sheet.unit} {sheet.line(min(found))} the number of cells is {len(row)} "
            f"({listing(row, 3)}), but there are {width} names. {cause}. If the table was "
            "misjudged, use --delimiter or --header."
        )
