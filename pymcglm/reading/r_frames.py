"""The data frames in .rds and .RData files, with what R means by each class of column."""

from collections.abc import Collection
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError, listing
from pymcglm._quiet import quiet_reader
from pymcglm.design.table import describe_column
from pymcglm.reading.packed import check_cells
from pymcglm.reading.typed import Typed
from pymcglm.reading.workbook import choose

if TYPE_CHECKING:
    from pymcglm.reading.r_parser import Object

# Classes whose values are what they seem.
_PLAIN = {
    *("numeric", "double", "integer", "character", "logical", "AsIs", "matrix", "array", "table"),
    *("ts", "mts", "poly", "bs", "ns", "basis", "difftime", "hms", "glue", "noquote", "labelled"),
    *("haven_labelled", "haven_labelled_spss", "labelled_spss", "vctrs_vctr", "avector"),
}
_KINDS = {"VEC": "list", "CPLX": "complex", "S4": "S4"}


def read_r_data(content: bytes, name: str | None, missing: Collection[str]) -> Typed:
    from pymcglm.reading.r_parser import parse

    try:
        with quiet_reader():
            whole = parse(content)
    except (NotImplementedError, RecursionError) as error:
        raise InputError(
            f"It holds an object that we cannot pass over ({error}). In R, save the data frame "
            "alone, with saveRDS()."
        ) from None
    notes = ["Read from R, with its own types and factor levels."]
    if "data.frame" not in whole.get("class"):
        listed = zip(
            whole.get("names"), whole.values() if whole.kind.name == "VEC" else (), strict=False
        )
        frames = {k: v for k, v in [*whole.pairs(), *listed] if "data.frame" in v.get("class")}
        if not frames:
            raise InputError("It does not hold a data frame. In R, save as.data.frame() of it.")
        name = choose(list(frames), name, "data frame")
        whole, notes = frames[name], [*notes, f"The data frame is '{name}'."]
    return _frame(whole, notes, missing)


def _frame(whole: "Object", notes: list[str], missing: Collection[str]) -> Typed:
    rows = whole.attributes()["row.names"].values()
    counted = len(rows) == 2 and np.ma.is_masked(rows[0])  # R's short form of 1 to n
    index = pd.RangeIndex(1, abs(int(rows[1])) + 1) if counted else pd.Index(rows)
    check_cells(len(index), len(whole.values()))
    columns: list[tuple[str, Any]] = []
    facts: dict[str, dict[str, Any]] = {}
    stored = list(zip(map(str, whole.get("names")), whole.values(), strict=True))
    for name, each in stored:
        values, shape = _values(each), each.get("dim")
        width = int(np.prod(shape[1:]))
        if values is None or len(values) != width * len(index):
            classes = [own for own in each.get("class") if own != "AsIs"]
            what = classes[0] if classes else _KINDS.get(each.kind.name, "raw")
            facts[name] = {
                "problem": f"Column '{name}' has R's class '{what}', which cannot be used. In R, "
                "convert it to numbers or to a factor."
            }
            columns.append((name, np.full(len(index), np.nan)))
        elif width == 1:
            columns.append((name, values))
            if (contrast := _contrast(each)) is not None:
                facts[name] = {"contrast": contrast, "levels": list(values.categories)}
        else:
            suffixes = _column_names(each, width)
            parts = [f"{name}.{suffix}" for suffix in suffixes]
            columns += [(p, values[k * len(index) :][: len(index)]) for k, p in enumerate(parts)]
            facts[name] = {"parts": dict(zip(parts, suffixes, strict=True))}
            notes.append(f"The matrix '{name}' became the columns {listing(parts, 4)}.")
    frame = pd.DataFrame({k: values for k, (_, values) in enumerate(columns)})
    found = Typed(frame.set_axis([name for name, _ in columns], axis=1).set_axis(index), notes)
    for name, each in stored:
        if name not in facts and (labels := each.attributes().get("labels")) is not None:
            found.label(
                name, dict(zip(list(labels.values()), labels.get("names"), strict=False)), missing
            )
        if "difftime" in each.get("class"):
            notes.append(f"The unit of '{name}' is {each.get('units')[0]}.")
    for name, own in facts.items():
        describe_column(found.frame, name, **own)
    return found


def _values(column: "Object") -> Any:
    """None if its class is unknown."""
    values, classes = column.values(), set(column.get("class"))
    if values is None or (
        isinstance(values, list) and not set(map(type, values)) <= {str, type(None)}
    ):
        return None
    if "factor" in classes:
        labels = ["NA" if level is None else level for level in column.get("levels")]
        levels = pd.Categorical(labels, list(dict.fromkeys(labels)), "ordered" in classes)
        return levels.take(np.ma.filled(values, 0) - 1, allow_fill=True)
    if "integer64" in classes:
        gaps = (whole := values.view(np.int64)) == np.iinfo(np.int64).min
        return pd.arrays.IntegerArray(whole, gaps) if gaps.any() else whole
    if classes & {"Date", "POSIXct"} and not isinstance(values, list):
        seconds = np.ma.filled(values.astype(float), np.nan) * (86400 if "Date" in classes else 1)
        times = pd.DatetimeIndex(
            np.where(abs(seconds) < 1e12, seconds * 1e6, np.nan).round().astype("M8[us]")
        )
        zone = next(iter(column.get("tzone")), "")
        try:
            return (
                times if zone in ("", "UTC") else times.tz_localize("UTC").tz_convert(zone)
            ).array
        except (LookupError, ValueError):
            return times.array
    if not classes <= _PLAIN:
        return None
    if isinstance(values, list):
        values = pd.array(values, "string")
    elif values.dtype != float:
        nullable = pd.arrays.BooleanArray if values.dtype == bool else pd.arrays.IntegerArray
        values = nullable(np.ma.getdata(values), np.ma.getmaskarray(values))
    own = pd.Series(values)
    absent = own.isin(column.get("na_values"))  # as SPSS declares them
    if limits := column.get("na_range"):
        absent |= own.between(*limits).fillna(False)
    return own.mask(absent).array


def _column_names(matrix: "Object", width: int) -> list[str]:
    given = [each.values() for each in matrix.get("dimnames")[1:2]]
    names = given[0] if given and given[0] and len(given[0]) == width else [""] * width
    return [name or str(number) for number, name in enumerate(names, start=1)]


def _contrast(factor: "Object") -> Any:
    """A name, or each column of a matrix."""
    own = factor.attributes().get("contrasts")
    if own is None or "factor" not in factor.get("class"):
        return None
    values = own.values()
    if not isinstance(values, np.ndarray):
        return values[0] if values else "a sparse matrix"
    columns = np.asarray(values, float).reshape(-1, len(factor.get("levels"))).tolist()
    return [list(pair) for pair in zip(_column_names(own, len(columns)), columns, strict=True)]
