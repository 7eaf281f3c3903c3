"""Read a data file."""

import gzip
import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from pymcglm._errors import InputError, check_choice, suggests_keywords
from pymcglm.design.values import level_label
from pymcglm.reading.cells import Cells, Sheet, find_table
from pymcglm.reading.columns import MISSING, ColumnReader, as_factor, find_decimal
from pymcglm.reading.delimited import read_delimited
from pymcglm.reading.typed import read_parquet, read_r_data
from pymcglm.reading.workbook import read_workbook

Levels = Mapping[str, Sequence[Any] | None]


@suggests_keywords
def read_table(
    path: str | os.PathLike[str],
    *,
    factors: str | Sequence[str] | Levels = (),
    missing: str | Sequence[str] = (),
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read CSV, TSV, xlsx, Parquet, .rds or .RData.

    The layout is found from the file. Where it is in doubt, the error names the keyword that
    settles it. ``.attrs["notes"]`` of the result says how the file was read.

    Parameters
    ----------
    factors : list of str, or dict
        Columns to keep as factors, whatever they hold. A dict also gives their levels, in order.
    missing : list of str
        Marks of a missing value, besides an empty cell, NA, NaN, N/A and #N/A.
    sheet : str, optional
        The sheet of a workbook, or the data frame in an .RData file.
    header : int, optional
        The line or row that holds the names, counting from 1.
    delimiter, decimal, thousands, encoding : str, optional
    """
    source, levels = Path(path).expanduser(), _levels(factors)
    marks = frozenset(map(level_label, _listed(missing)))
    if thousands is not None:
        check_choice("thousands mark", thousands, [each for each in ".,' " if each != decimal])
        decimal = decimal or {".": ",", ",": "."}.get(thousands)
    if decimal is not None:
        check_choice("decimal mark", decimal, [".", ","])
    try:
        found = _open(source, sheet, encoding, delimiter)
        if isinstance(found, Sheet):
            frame, notes = (
                _from_cells(found, header, decimal, thousands, marks, levels),
                found.notes,
            )
        else:
            frame, notes = _from_typed(found[0], marks, levels), found[1]
        frame = with_factors(frame, levels)
    except InputError as error:
        raise InputError(f"Cannot read {source}. {error}") from None
    frame.attrs["notes"] = [f"File: {source.name}.", *notes]
    return frame


def _listed(given: Any) -> list[Any]:
    return [given] if isinstance(given, str | int | float) else list(given)


def _levels(factors: Any) -> Levels:
    if isinstance(factors, Mapping):
        return {
            name: None if own is None else _listed(own) or None for name, own in factors.items()
        }
    return dict.fromkeys(_listed(factors))


def with_factors(frame: pd.DataFrame, factors: Any) -> pd.DataFrame:
    frame = frame.copy(deep=False)
    for name, own in _levels(factors).items():
        check_choice("column", name, frame.columns)
        frame[name] = as_factor(frame[name], name, own)
    return frame


def _open(
    source: Path, sheet: str | None, encoding: str | None, delimiter: str | None
) -> Sheet | tuple[pd.DataFrame, list[str]]:
    try:
        content, suffix = source.read_bytes(), source.suffix.lower()
    except OSError as error:
        raise InputError(f"{error.strerror}.") from None
    if suffix == ".ods" or content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("It is an .xls, .ods or encrypted workbook. Save it as .xlsx or as CSV.")
    try:
        if suffix in (".rds", ".rdata", ".rda"):
            return read_r_data(content, sheet)
        if content.startswith(b"PK\x03\x04"):
            return read_workbook(content, sheet)
        if sheet is not None:
            raise InputError("It has no sheets. Leave the sheet out.")
        if suffix == ".parquet" or content[:4] == content[-4:] == b"PAR1":
            return read_parquet(content)
        content = gzip.decompress(content) if content.startswith(b"\x1f\x8b") else content
    except (InputError, ImportError, MemoryError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        raise InputError(f"It is damaged, or is not a {suffix or 'data'} file ({error}).") from None
    return read_delimited(content, encoding, delimiter)


def _from_cells(
    sheet: Sheet,
    header: int | None,
    decimal: str | None,
    thousands: str | None,
    marks: frozenset[str],
    factors: Levels,
) -> pd.DataFrame:
    cells = find_table(sheet, header)
    others = [name for name in cells.columns if name not in factors]
    decimal = decimal or find_decimal(cells, others, sheet.delimiter)
    sheet.notes += ["The decimal mark is a comma."] * (decimal == ",")
    sheet.notes += [f"'{mark}' marks a missing value." for mark in sorted(marks)]
    kept = {level_label(level) for own in factors.values() for level in own or ()}
    reader = ColumnReader(cells, decimal, thousands, MISSING | marks)
    of_factors = ColumnReader(cells, decimal, thousands, (MISSING | marks) - kept)
    frame = pd.DataFrame(
        {
            name: of_factors.text(name) if name in factors else reader.read(name)
            for name in cells.columns
        }
    )
    return frame if cells.row_names is None else frame.set_axis(list(cells.row_names))


def _from_typed(frame: pd.DataFrame, marks: frozenset[str], factors: Levels) -> pd.DataFrame:
    """Text stays text, unless it is numbers that a stray word once turned into text."""
    for name, column in list(frame.items()):
        if marks:
            column = column.mask(
                column.astype(object).map(level_label, na_action="ignore").isin(marks)
            )
        if name not in factors and pd.api.types.infer_dtype(column) == "string":
            texts = frame[name].fillna("").tolist()
            cells = Cells({str(name): texts}, None, range(1, len(frame) + 1), "row")
            values = ColumnReader(cells, ".", None, MISSING | marks).read(str(name))
            if not (MISSING | marks).isdisjoint(frame[name].dropna()) and values.dtype == float:
                column = values
        frame[name] = column
    return frame
