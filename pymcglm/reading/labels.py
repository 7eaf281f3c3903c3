"""Factors and groups, whose cells are compared as they were typed."""

import re
from collections.abc import Sequence
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pymcglm._errors import InputError, listing
from pymcglm.design.values import collation_key, level_label
from pymcglm.reading.cells import Column, Text, matches, option
from pymcglm.reading.columns import number, refuse_failed_cells
from pymcglm.reading.dates import read_dates

_NUMBER = re.compile(number(".,", None)).fullmatch


def typed_factor(
    column: Column, levels: Sequence[Any] | None, dates: str | None, sort: bool
) -> Any:
    """Without `sort`, the order of the levels does not matter."""
    cells = column.distinct
    refuse_failed_cells(column, cells)
    refuse_rounded_ids(column)
    if sort and levels is None and (times := read_dates(column, cells, dates)) is not None:
        levels = cells.take(times.argsort(kind="stable").to_numpy()).to_pylist()
    values = column.text.to_pandas()
    if column.sheet.numbers:  # as the workbook shows them, without a formula's rounding error
        own = column.written().is_null().to_numpy() & values.str.contains(
            ".", False, 0, False, False
        )
        values[own] = [level_label(float(cell)) for cell in values[own]]
    return as_factor(values, column.name, levels)


def refuse_rounded_ids(column: Column) -> None:
    cells = column.distinct
    rounded = cells.filter(matches(cells, r"\d[.,]\d{4,}[eE]\+(1[1-9]|[2-9]\d)"))
    if 2 * len(rounded) > len(cells):
        cell = rounded[0].as_py()
        raise InputError(
            f"Column '{column.name}' has '{cell}' on {column.place(cell)}: a spreadsheet has "
            "rounded its long ids, and may have merged some. Take them from their source, as text."
        )


def as_factor(values: pd.Series, name: str, levels: Sequence[Any] | None) -> "pd.Categorical[Any]":
    """In the given order; or else numbers by size, dates in time, and text as R sorts it."""
    if levels is None and isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values)
    codes, distinct = pd.factorize(values)
    labels = [level_label(value) for value in distinct.astype(object)]
    if levels is not None:
        order = list(dict.fromkeys(map(level_label, levels)))
        if values.dtype.kind == "M":
            labels = [each if each in order else each.removesuffix(" 00:00:00") for each in labels]
        if others := sorted(set(labels) - set(order)):
            raise InputError(
                f"Column '{name}' also holds {listing(others)}. Add that to its levels."
            )
    elif all(map(_NUMBER, labels)):
        order = sorted(dict.fromkeys(labels), key=_size)
    elif values.dtype.kind == "M":
        order = [labels[k] for k in distinct.argsort()]
    else:
        order = sorted(set(labels), key=collation_key)
    return pd.Categorical(labels, order).take(codes, allow_fill=True)


def _size(label: str) -> float:
    return (
        int(label) if label.isdecimal() else float(label.replace(",", ".").replace("\u2212", "-"))
    )


def lookalikes(text: Text, keys: Any) -> tuple[str, str] | None:
    """Two different cells that have one key."""
    table = pa.table({"text": text, "key": keys}).drop_null()
    if len(table["text"].unique()) == len(table["key"].unique()):
        return None
    first: dict[Any, str] = {}
    for cell, key in zip(table["text"].to_pylist(), table["key"].to_pylist(), strict=True):
        if first.setdefault(key, cell) != cell and key != 0:  # programs write -0 too
            return first[key], cell
    return None


def doubt_of_levels(column: Column, values: pd.Series) -> str | None:
    """Of a column that was read by its contents: are its levels, or its codes, what was meant?"""
    keep, top = option("factors", [column.name]), column.text[:10_000]
    if values.dtype.kind == "O" and len(cells := column.distinct) < 50_000:
        keys = pc.utf8_lower(pc.utf8_normalize(cells, "NFKC"))
        keys = pc.replace_substring_regex(pc.utf8_rtrim(keys, ". "), r"\s+", " ")
        return (pair := lookalikes(cells, keys)) and (
            f"Column '{column.name}' has the levels '{pair[0]}' and '{pair[1]}', which were kept "
            f"apart. If they are one, correct the file; if not, use {keep}."
        )
    if values.dtype.kind not in "if" or 2 * len(top.unique()) > len(top):
        return None
    return (pair := lookalikes(top, values.to_numpy()[: len(top)])) and (
        f"Column '{column.name}' has '{pair[0]}' and '{pair[1]}', which were read as one number. "
        f"If they are different codes, use {keep}."
    )
