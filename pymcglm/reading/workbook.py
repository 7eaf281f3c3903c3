"""Workbooks: xlsx, xls and ods. Calamine gives their values."""

import datetime
import io
import re
import zipfile
from collections.abc import Sequence
from typing import Any

import pyarrow as pa

from pymcglm._errors import InputError, listing, unknown
from pymcglm.reading.cells import TOP, Sheet, looks_numeric, option
from pymcglm.reading.encodings import plain
from pymcglm.reading.workbook_marks import Marks, of_ods, of_xls, of_xlsx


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
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    sheets = _sheets(content, name)
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    filled = [each for each in book.sheets_metadata if sheets.get(each.name, Marks()).filled]
    shown = [each for each in filled if each.visible == SheetVisibleEnum.Visible and not name]
    names, notes = [each.name for each in shown or filled], []
    if name is None and len(names) > 1:  # a sheet of text alone, beside a table, describes it
        tops = {each: book.get_sheet_by_name(each).to_python(nrows=TOP) for each in names}
        tables = [n for n in names if any(looks_numeric(str(c)) for row in tops[n] for c in row)]
        if len(tables) == 1:
            names, notes = tables, ["No other sheet holds numbers."]
    name = choose(names, name, "sheet")
    page, marks, tall = book.get_sheet_by_name(name), sheets[name], False
    grid = dict(enumerate(page.to_python(skip_empty_area=False)))
    for (row, column), value in marks.cells.items():
        cells = grid.setdefault(row, [])
        cells += [""] * (column + 1 - len(cells))
        cells[column] = value
    for (top, left), (bottom, right) in marks.merged or page.merged_cell_ranges or ():
        if bottom > top and left == right and left < len(grid.get(top, ())):
            tall = True
            for row in range(top + 1, min(bottom + 1, len(grid))):
                grid[row][left] = grid[top][left]
    notes += ["A cell merged over several rows gave its value to each."] * tall
    texts = {k + 1: list(map(_text, row)) for k, row in grid.items() if row.count("") < len(row)}
    lines = sorted(line for line, row in texts.items() if any(row))
    if hidden := [line for line in lines if line - 1 in marks.hidden]:
        notes.append(f"{len(hidden):,} hidden rows were read too; the first is row {hidden[0]}.")
    width = max((len(texts[line]) for line in lines), default=0)
    padded = (texts[line] + [""] * (width - len(texts[line])) for line in lines)
    kinds = ([type(c) in (int, float) for c in grid[line - 1]] + [False] * width for line in lines)
    return Sheet(
        [pa.chunked_array([column], pa.string()) for column in zip(*padded, strict=True)],
        lambda: lines,
        "row",
        [f"Read from the sheet '{name}'.", *notes],
        numbers=[pa.array(column) for column in zip(*kinds, strict=False)],
    )


def _sheets(content: bytes, name: str | None) -> dict[str, Marks]:
    if not content.startswith(b"PK"):
        if "EncryptedPackage".encode("utf-16-le") in content:
            raise InputError("It is protected by a password. Save a copy without one.")
        return of_xls(content)
    archive = zipfile.ZipFile(io.BytesIO(content))
    names = archive.namelist()
    if "content.xml" in names:
        return of_ods(archive)
    if any(re.fullmatch(r"xl.workbook\.xml", each, re.IGNORECASE) for each in names):
        return of_xlsx(archive, name)
    raise InputError(
        f"It is an archive of {listing(names, 4)}, and no xlsx, xls or ods workbook. Unpack it, or "
        "save it as xlsx."
    )


def _text(value: Any) -> str:
    if isinstance(value, str):
        return plain(value).strip()
    if isinstance(value, float):
        return repr(value).removesuffix(".0")
    if isinstance(value, datetime.datetime):
        return str(value).removesuffix(" 00:00:00")
    return str(value).upper() if isinstance(value, bool) else str(value)
