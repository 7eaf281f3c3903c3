"""Read a data file."""

import os
import re
from collections import Counter
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pymcglm._errors import InputError, check_choice, suggests_keywords, warn
from pymcglm.design.table import column_fact, describe_column
from pymcglm.design.values import level_label
from pymcglm.reading.cells import (
    MISSING,
    Column,
    Sheet,
    among,
    find_table,
    has_only,
    option,
    without,
)
from pymcglm.reading.columns import ColumnReader, evident_decimal
from pymcglm.reading.dates import ORDERS
from pymcglm.reading.delimited import read_delimited
from pymcglm.reading.labels import (
    as_factor,
    doubt_of_levels,
    lookalikes,
    refuse_rounded_ids,
    typed_factor,
)
from pymcglm.reading.packed import ADVICE, unpacked
from pymcglm.reading.r_frames import read_r_data
from pymcglm.reading.summaries import refuse_summary
from pymcglm.reading.typed import Typed, read_parquet, read_statistical, statistical_format
from pymcglm.reading.workbook import read_workbook

Levels = Mapping[str, Sequence[Any] | None]
# How a model uses each column: for its "value", as a "factor" or a "group", or as "typed" like
# the data that it was fitted to. The name "." stands for every column.
Uses = Mapping[str, Collection[str]]


@suggests_keywords
def read_table(
    path: str | os.PathLike[str],
    *,
    columns: str | Sequence[str] | None = None,
    factors: str | Sequence[str] | Levels = (),
    missing: str | Sequence[str] = (),
    sheet: str | None = None,
    header: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    thousands: str | None = None,
    dates: str | None = None,
    encoding: str | None = None,
) -> pd.DataFrame:
    """Read delimited text, a workbook, Parquet, or a file of R, SPSS, Stata or SAS.

    The layout is found from the file. Where it is in doubt, the error names the keyword that
    settles it. ``.attrs["notes"]`` of the result says how the file was read.

    Parameters
    ----------
    columns : list of str, optional
        Keep only these, so that a fault in another column does not matter.
    factors : list of str, or dict
        Columns to keep as factors, whatever they hold. A dict also gives their levels, in order.
    missing : list of str
        Marks of a missing value, besides an empty cell, NA, NaN, N/A and #N/A.
    sheet : str, optional
        The sheet of a workbook, or the data frame in an .RData file.
    header : int, optional
        The line or row that holds the names, counting from 1.
    dates : {"dmy", "mdy", "ymd"}, optional
        The order of the day, month and year in a date such as 01/02/24.
    delimiter, decimal, thousands, encoding : str, optional
    """
    layout = sheet, header, delimiter, decimal, thousands, dates, encoding
    return Reading(columns, factors, missing, *layout).table(path)


@dataclass
class Reading:
    """The keywords of `read_table`."""

    columns: str | Sequence[str] | None = None
    factors: str | Sequence[str] | Levels = ()
    missing: str | Sequence[str] = ()
    sheet: str | None = None
    header: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    thousands: str | None = None
    dates: str | None = None
    encoding: str | None = None

    def __post_init__(self) -> None:
        self.levels = _levels(self.factors)
        self.marks = frozenset(map(level_label, _listed(self.missing)))
        if self.thousands is not None:
            check_choice("thousands mark", self.thousands, [m for m in ".,' " if m != self.decimal])
            self.decimal = self.decimal or {".": ",", ",": "."}.get(self.thousands)
        if self.decimal is not None:
            check_choice("decimal mark", self.decimal, [".", ","])
        if self.dates is not None:
            check_choice("order of dates", self.dates, ORDERS)

    def table(self, path: str | os.PathLike[str], uses: Uses | None = None) -> pd.DataFrame:
        source, self.uses = Path(path).expanduser(), uses
        try:
            found = self._open(source)
            frame = self._of_cells(found) if isinstance(found, Sheet) else self._of_typed(found)
        except InputError as error:
            raise InputError(f"Cannot read {source}. {error}") from None
        except MemoryError:
            raise InputError(f"Cannot read {source}. It does not fit in memory. {ADVICE}") from None
        frame.attrs["notes"] = [f"File: {source.name}.", *found.notes]
        return frame

    def _open(self, source: Path) -> Sheet | Typed:
        try:
            content, suffix = source.read_bytes(), source.suffix.lower()
        except OSError as error:
            raise InputError(f"{error.strerror}.") from None
        try:
            content = unpacked(content)
            if suffix in (".rds", ".rdata", ".rda") or re.match(rb"RD[XAB]\d\n|X\n\0", content):
                return read_r_data(content, self.sheet, self.marks)
            if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
                return read_workbook(content, self.sheet)
            if self.sheet is not None:
                raise InputError("It has no sheets. Leave the sheet out.")
            if suffix == ".parquet" or content[:4] == content[-4:] == b"PAR1":
                return read_parquet(content)
            if kind := statistical_format(content, suffix):
                return read_statistical(content, kind, source, self.encoding, self.marks)
        except (InputError, ImportError, MemoryError):
            raise
        except Exception as error:  # each library has its own errors for a damaged file
            why = f"It is damaged, or is not a {suffix or 'data'} file ({error})."
            raise InputError(why) from None
        return read_delimited(content, self.encoding, self.delimiter)

    def _roles(self, name: str) -> set[str]:
        if self.uses is None:
            return {"value"} if self.columns is None or name in _listed(self.columns) else set()
        return {*self.uses.get(name, ()), *self.uses.get(".", ())}

    def _blanked(self, column: Column) -> Column:
        kept = set(map(level_label, self.levels.get(column.name) or ()))
        if self.marks or not has_only(column.text, "+", "9"):
            absent = among(column.text, (MISSING | self.marks) - kept)
        else:
            absent = pc.equal(pc.binary_length(column.text), pa.scalar(0, pa.int32()))
        return replace(column, text=without(column.text, absent))

    def _of_cells(self, sheet: Sheet) -> pd.DataFrame:
        found, row_names = find_table(sheet, self.header)
        cells = {column.name: self._blanked(column) for column in found}
        others = [column for name, column in cells.items() if name not in self.levels]
        measured = [column for column in others if "value" in self._roles(column.name)]
        decimal = self.decimal or evident_decimal(measured)
        decimal = decimal or evident_decimal(c for c in others if not self._roles(c.name))
        sheet.notes += ["The decimal mark is a comma."] * (decimal == ",")
        sheet.notes += [f"'{mark}' marks a missing value." for mark in sorted(self.marks)]
        reader = ColumnReader(decimal, bool(self.decimal), self.thousands, self.dates, self.marks)
        frame = self._frame(
            [column.name for column in found],
            lambda name: self._of_text(cells[name], reader),
            lambda name: cells[name].text.to_pandas(),
            lambda row: f"{sheet.unit} {sheet.line(found[0].start + row)}",
        )
        for name, dtype in zip(frame.columns, frame.dtypes, strict=True):
            if dtype.kind == "M":
                describe_column(frame, name, spelt_dates=True)
            elif dtype == "category" and self.uses is not None:
                describe_column(frame, name, typed=True)
        if row_names is not None:
            frame.index = pd.Index(row_names.to_pandas())
        return frame

    def _of_text(self, column: Column, reader: ColumnReader) -> Any:
        name, roles = column.name, self._roles(column.name)
        if name in self.levels or "typed" in roles:
            return typed_factor(column, self.levels.get(name), self.dates, "typed" not in roles)
        try:
            values = pd.Series(reader.read(column), copy=False)
        except InputError:
            if not roles or "value" in roles:
                raise
            factor = typed_factor(column, None, self.dates, "factor" in roles)
            if words := [each for each in factor.categories if not re.search(r"\d", each)]:
                warn(
                    f"Column '{name}' has '{words[0]}' among its codes, which was kept as one of "
                    f"them. If it marks a missing value, use {option('missing', words[:1])}."
                )
            return factor
        if roles - {"value"} and values.dtype.kind in "if":
            refuse_rounded_ids(column)
            if (pair := lookalikes(column.text, values.to_numpy())) and "value" in roles:
                raise InputError(
                    f"Column '{name}' is used both as a number and as a label, and has '{pair[0]}' "
                    f"and '{pair[1]}'. Write them alike if they are one, or else use two columns."
                )
            return typed_factor(column, None, None, False) if pair else values
        known_number = self.uses is not None and values.dtype.kind != "O"
        if roles and not known_number and (doubt := doubt_of_levels(column, values)):
            warn(doubt)
        return values

    def _of_typed(self, found: Typed) -> pd.DataFrame:
        given = found.frame
        if given.empty:
            raise InputError("Its table has no rows, or no columns.")
        sheet = Sheet([], lambda: range(1, len(given) + 1), "row", [])
        reader = ColumnReader(missing=self.marks, finds_dates=False)

        def read(name: str) -> Any:
            values = given[name]
            if self.uses is not None and (problem := column_fact(given, name, "problem")):
                raise InputError(problem)  # otherwise, only when a model reads it
            if name in self.levels and name in found.partly_labelled:
                values = found.partly_labelled[name]
            elif name in found.doubts and self._roles(name):
                warn(found.doubts[name])
            if self.marks:
                labels = values.astype(object).map(level_label, na_action="ignore")
                values = values.mask(labels.isin(self.marks))
            if pd.api.types.infer_dtype(values) != "string":
                return as_factor(values, name, self.levels[name]) if name in self.levels else values
            # Text stays text, unless it is numbers that a stray word once turned into text.
            text = pa.chunked_array(
                [pa.array(values.astype(object), pa.string(), from_pandas=True)]
            )
            column = Column(name, text, sheet)
            if name in self.levels:
                return typed_factor(column, self.levels[name], self.dates, True)
            if "value" not in self._roles(name) and self._roles(name):
                return values
            own = pd.Series(reader.read(self._blanked(column)))
            if (
                own.dtype.kind == "O"
                and self._roles(name)
                and (doubt := doubt_of_levels(column, own))
            ):
                warn(doubt)
            marked = given[name].isin(MISSING | self.marks).any()
            return own if marked and own.dtype == float else values

        names = found.names
        factors = [name for name in names if given[name].dtype == "category"]
        frame = self._frame(names, read, given.__getitem__, lambda k: f"row {k + 1}", factors)
        frame.index = found.index
        for name, facts in given.attrs.get("columns", {}).items():
            describe_column(frame, name, **facts)
        return frame

    def _frame(
        self,
        names: Sequence[str],
        read: Callable[[str], Any],
        unread: Callable[[str], Any],
        place: Callable[[int], str],
        factors: Collection[str] = (),
    ) -> pd.DataFrame:
        """Each column is read, and then the problems of those in use are raised together."""
        counts = Counter(names)
        kept = list(counts) if self.columns is None else _listed(self.columns)
        for name in [*self.levels, *(name for name in kept if name not in counts)]:
            check_choice("column", name, list(names))
        values, problems = {}, {}
        for name, count in counts.items():
            try:
                if count > 1:
                    raise InputError(
                        f"Rename a column: several columns are named '{name}'. If the names are "
                        "on another line, give that with --header."
                    )
                values[name] = read(name)
            except InputError as error:
                values[name], problems[name] = unread(name), str(error)
        frame, used = pd.DataFrame(values, copy=False), set(filter(self._roles, names))
        found = [problem for name, problem in problems.items() if name in used]
        if found and self.uses is None and len(used) > len(found):
            found.append("A column that you do not need can be left out of columns=[...].")
        try:
            refuse_summary(frame, used, {*self.levels, *factors}, place)
        except InputError as error:
            found.insert(0, str(error))
        if found:
            raise InputError(" ".join(found))
        for name in set(problems).intersection(kept):
            frame[name] = float("nan")
            describe_column(frame, name, problem=problems[name])
        return frame if self.columns is None else frame[kept]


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
