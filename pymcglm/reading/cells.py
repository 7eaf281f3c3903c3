"""A sheet of cells, and the table that lies in it."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

from pymcglm._errors import InputError, listing

_LOOKS_NUMERIC = re.compile(r"[-+]?[\d.,]*\d(?:[eE][-+]?\d+)?")
_UNNAMED = ("", "Unnamed: 0")  # the row names of R, and of pandas
_ROWS_TO_SEARCH = 200


def option(name: str, value: object) -> str:
    """How to give a setting, on the command line and in Python or an analysis file."""
    shown = value[0] if isinstance(value, list) else value
    flag = {"factors": "factor"}.get(name, name)
    return f"--{flag} {shown!r} (or {name}={value!r})"


@dataclass
class Sheet:
    """The rows that are not blank. A cell is trimmed text, or a workbook's own value."""

    rows: list[list[Any]]
    lines: list[int]
    unit: str  # "line" or "row"
    notes: list[str] = field(default_factory=list)
    delimiter: str | None = None
    quotes_first_cell: bool = False


@dataclass(frozen=True)
class Cells:
    columns: dict[str, Sequence[Any]]
    row_names: Sequence[Any] | None
    lines: Sequence[int]
    unit: str

    def place(self, row: int) -> str:
        return f"{self.unit} {self.lines[row]}"


def looks_numeric(cell: Any) -> bool:
    if isinstance(cell, str):
        return bool(_LOOKS_NUMERIC.fullmatch(cell))
    return isinstance(cell, int | float)


def find_table(sheet: Sheet, header: int | None) -> Cells:
    if len(sheet.rows) < 2:
        raise InputError("It has no table: that needs a row of names, and rows of data below it.")
    at = _find_header(sheet) if header is None else _given_header(sheet, header)
    if at:
        sheet.notes.append(
            f"The names are on {sheet.unit} {sheet.lines[at]}; the text above them was skipped."
        )
    names, body, lines = (
        [str(c) for c in sheet.rows[at]],
        sheet.rows[at + 1 :],
        sheet.lines[at + 1 :],
    )
    if not body:
        raise InputError(f"It has no data below the names on {sheet.unit} {sheet.lines[at]}.")
    if _lacks_name_of_row_names(sheet, names, body):
        names = ["", *names]
    while not names[-1] and not any(_filled(row[len(names) - 1 :]) for row in body):
        names.pop()
    _check_widths(sheet, len(names), body, lines)
    columns = [(n, cells) for n, cells in zip(names, zip(*body)) if n or _filled(cells)]  # noqa: B905 - a row may end in blanks
    row_names = None
    if columns[0][0] in _UNNAMED and len(set(columns[0][1])) == len(body) and len(columns) > 1:
        row_names = columns.pop(0)[1]
        sheet.notes.append("The first column has no name, and was taken as the row names.")
    names = [name or f"column{k}" for k, (name, _) in enumerate(columns, start=1)]
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise InputError(
            f"On {sheet.unit} {sheet.lines[at]}, several columns are named {listing(repeated)}. "
            "Rename them or, if the names are elsewhere, use "
            f"{option('header', sheet.lines[at + 1])}."
        )
    return Cells(
        {n: c for n, (_, c) in zip(names, columns, strict=True)}, row_names, lines, sheet.unit
    )


def _filled(cells: Sequence[Any]) -> int:
    return len(cells) - cells.count("")


def _given_header(sheet: Sheet, header: int) -> int:
    if header not in sheet.lines:
        raise InputError(f"header is {header!r}, but that {sheet.unit} is blank or past the end.")
    return sheet.lines.index(header)


def _find_header(sheet: Sheet) -> int:
    """The first row that names every column, but perhaps the first."""
    rows = sheet.rows[:_ROWS_TO_SEARCH]
    lower = rows[len(rows) // 2 :]
    used = sorted({k for row in lower for k, cell in enumerate(row) if cell != ""})

    def names_all(k: int) -> bool:
        short = _lacks_name_of_row_names(sheet, rows[k], sheet.rows[k + 1 :][:_ROWS_TO_SEARCH])
        return short or all(j < len(rows[k]) and rows[k][j] != "" for j in used[1:] or used)

    comments = [str(row[0]).startswith("# ") and _filled(row) < len(used) for row in rows]
    at = next((k for k in range(len(rows)) if not comments[k] and names_all(k)), len(rows) - 1)
    # A row of data comes first if some column has no name.
    for k in range(at, -1, -1):
        if not any(map(looks_numeric, rows[k])):
            if k == at or _filled(rows[k]) > len(used) / 2:
                return k
            break
    if at and _filled(rows[0]) > 1 and not any(map(looks_numeric, rows[0])):
        return 0  # too few names: the check of the widths says so
    line = sheet.lines[at]
    raise InputError(
        f"No names were found: {sheet.unit} {line} holds {listing(rows[at], 4)}, which looks like "
        f"data. Add a row of names or, if those are the names, use {option('header', line)}."
    )


def _lacks_name_of_row_names(sheet: Sheet, names: list[Any], body: list[list[Any]]) -> bool:
    """R's write.table writes one name fewer than there are columns."""
    if sheet.delimiter is None or not body or any(len(row) != len(names) + 1 for row in body):
        return False
    # Between commas, a decimal comma also adds a cell to each row. R quotes its row names.
    plausible = sheet.delimiter != "," or sheet.quotes_first_cell
    plausible &= any(row[-1] != "" for row in body) and any(map(looks_numeric, body[0]))
    return plausible and len({row[0] for row in body}) == len(body)


def _check_widths(sheet: Sheet, width: int, body: list[list[Any]], lines: list[int]) -> None:
    for row, line in zip(body, lines, strict=True):
        if len(row) < width or (len(row) > width and _filled(row[width:])):
            cause = (
                "A value may hold the delimiter without quotes, as a decimal comma can"
                if len(row) > width
                else "Complete it, or delete it if it is a note"
            )
            raise InputError(
                f"On {sheet.unit} {line} the number of cells is {len(row)} ({listing(row, 3)}), "
                "but there "
                f"are {width} names. {cause}. If the table was misjudged, use --delimiter or "
                "--header."
            )
