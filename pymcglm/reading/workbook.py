"""Excel workbooks."""

import io
import unicodedata
from collections.abc import Sequence
from typing import Any

from pymcglm._errors import InputError, listing, unknown
from pymcglm._quiet import quiet_reader
from pymcglm.reading.cells import Sheet, option


def choose(names: Sequence[str], given: str | None, what: str) -> str:
    """One of a file's tables."""
    if given is not None and given not in names:
        raise InputError(unknown(what, given, names))
    if not names:
        raise InputError(f"It has no {what} with data.")
    if given is None and len(names) > 1:
        raise InputError(
            f"It has more than one {what}: {listing(names)}. Choose, as in "
            f"{option('sheet', names[0])}."
        )
    return given or names[0]


def read_workbook(content: bytes, name: str | None) -> Sheet:
    from openpyxl import load_workbook

    with quiet_reader():  # about styles and extensions
        book = load_workbook(io.BytesIO(content), data_only=True)
        formulas = load_workbook(io.BytesIO(content), read_only=True)
    filled = [
        s.title for s in book.worksheets if any(c is not None for row in s.values for c in row)
    ]
    name = choose(filled, name, "sheet")
    page = book[name]
    rows = [[_cell(value) for value in row] for row in page.values]
    for cell in (
        cell for row in formulas[name].iter_rows() for cell in row if cell.data_type == "f"
    ):
        saved = page[cell.coordinate]
        if saved.value is None and saved.data_type == "n":
            raise InputError(
                f"Cell {cell.coordinate} has a formula that was never calculated. Open the "
                "workbook "
                "in a spreadsheet program, and save it."
            )
    notes = [f"Read from the sheet '{name}'."]
    tall = [
        span
        for span in page.merged_cells.ranges
        if span.max_row > span.min_row and span.min_col == span.max_col
    ]
    for span in tall:
        for row in rows[span.min_row : span.max_row]:
            row[span.min_col - 1] = rows[span.min_row - 1][span.min_col - 1]
    notes += ["A cell merged over several rows gave its value to each."] * bool(tall)
    kept = [k for k, row in enumerate(rows) if any(cell != "" for cell in row)]
    return Sheet([rows[k] for k in kept], [k + 1 for k in kept], "row", notes)


def _cell(value: Any) -> Any:
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value.replace("\xa0", " ")).strip()
    if isinstance(value, bool):  # which would otherwise pass for 0 or 1
        return str(value).upper()
    return "" if value is None else value
