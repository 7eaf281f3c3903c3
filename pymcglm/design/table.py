"""The user's data frame, and its columns as values."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymcglm._arrays import Bools
from pymcglm._errors import InputError, listing, unknown
from pymcglm.design.values import Logical, Value, factor_from_codes, factor_from_text, level_label

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3
_NUMBERS = {"integer", "floating", "mixed-integer-float", "decimal", "empty"}


def as_frame(data: Any) -> pd.DataFrame:
    """Our own pandas copy of the data, which the caller's later edits cannot reach."""
    if isinstance(data, pd.DataFrame):
        return data.copy(deep=not _COPY_ON_WRITE)
    if isinstance(data, Mapping):
        if data and all(np.isscalar(value) for value in data.values()):
            listed = {name: [value] for name, value in data.items()}
            raise InputError(f"Give each column as a list, even of one row: {listed!r}.")
        try:
            return pd.DataFrame(dict(data)).copy()
        except ValueError as error:
            raise InputError(f"The data do not form a table: {error}.") from None
    import narwhals

    frame = narwhals.from_native(data, eager_only=True, pass_through=True)
    if not isinstance(frame, narwhals.DataFrame):
        raise InputError(
            f"data must be a pandas or polars DataFrame, not {type(data).__name__}. "
            "Collect a lazy frame first."
        )
    # Column by column, because polars' own conversion needs pyarrow.
    columns: dict[str, Any] = {}
    for name, dtype in frame.schema.items():
        series = frame.get_column(name)
        if dtype == narwhals.Enum:
            levels = list(dtype.categories)  # type: ignore[attr-defined]
            columns[name] = pd.Categorical(series.to_list(), categories=levels)
        elif dtype.is_float() or (dtype.is_integer() and not series.null_count()):
            columns[name] = np.array(series.to_numpy())
        else:
            columns[name] = pd.Series(series.to_list(), dtype=object)
    return pd.DataFrame(columns)


def describe_column(frame: pd.DataFrame, name: str, **facts: Any) -> None:
    """Record what a file says of a column and pandas has no type for, as plain data.

    problem: why it cannot be used. contrast, levels: R's coding of these levels.
    parts: a matrix's columns, and their suffixes. spelt_dates: it was text in the file.
    typed: its levels are cells of text, though they may look like numbers or dates.
    """
    frame.attrs.setdefault("columns", {}).setdefault(name, {}).update(facts)


def column_fact(frame: pd.DataFrame, name: str, fact: str) -> Any:
    described = frame.attrs.get("columns")
    own = described.get(name) if isinstance(described, dict) else None
    return own.get(fact) if isinstance(own, dict) else None


def get_series(frame: pd.DataFrame, name: str) -> pd.Series:
    if name not in frame.columns:
        if parts := column_fact(frame, name, "parts"):
            raise InputError(f"'{name}' is a matrix. Name one of its columns: {listing(parts)}.")
        if name in frame.index.names:
            raise InputError(f"Unknown column '{name}': it is the index. Use data.reset_index().")
        raise InputError(unknown("column", name, frame.columns))
    series = frame[name]
    if isinstance(series, pd.DataFrame):
        raise InputError(f"The data have several columns named '{name}'. Rename all but one.")
    if (problem := column_fact(frame, name, "problem")) and series.isna().all():
        raise InputError(problem)
    return series if isinstance(series.dtype, np.dtype) else _plain(series)


def _plain(series: pd.Series) -> pd.Series:
    """Arrow's and pandas' own types as numpy's, where they would behave differently."""
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return pd.Series(np.asarray(series), series.index)
    if isinstance(dtype, pd.ArrowDtype) and hasattr(dtype.pyarrow_dtype, "ordered"):
        import pyarrow

        return pyarrow.array(series).to_pandas().set_axis(series.index)
    if dtype.kind == "f":  # these hold NaN apart from null
        width = getattr(dtype, "numpy_dtype", float)
        return pd.Series(series.to_numpy(dtype=width, na_value=np.nan), series.index)
    return series


def read_column(frame: pd.DataFrame, name: str) -> Value:
    return series_value(get_series(frame, name), frame, name)


def is_present(series: pd.Series) -> Bools:
    if _is_plain_numbers(series):
        return ~np.isnan(np.asarray(series.values))
    return ~np.asarray(series.array.isna())


def _is_plain_numbers(series: pd.Series) -> bool:
    dtype = series.dtype
    return isinstance(dtype, np.dtype) and (dtype.kind in "iu" or dtype.char in "df")


def series_value(series: pd.Series, frame: pd.DataFrame, name: str) -> Value:
    """`read_column`, given what `get_series` found."""
    if _is_plain_numbers(series):
        return series.to_numpy()
    if isinstance(held := series.array, pd.Categorical):
        factor = factor_from_codes(held.codes, list(held.categories), bool(held.ordered))
        contrast = _stored_contrast(frame, name)
        return factor if contrast is None else replace(factor, contrast=contrast)
    content = types.infer_dtype(series, skipna=True)
    if content == "string":
        return factor_from_text(series)
    if content == "boolean":
        return Logical(series.to_numpy(dtype=float, na_value=np.nan))
    if series.dtype == np.float32 or (series.dtype.kind in "iu" and not series.hasnans):
        return series.to_numpy(dtype=getattr(series.dtype, "numpy_dtype", None))
    if content == "integer" and not series.hasnans and series.abs().max() < 2**63:
        return series.to_numpy(dtype=np.int64)
    if content == "integer" and series.dropna().abs().max() >= 1e15:
        ids = series.dropna().unique()
        if len({level_label(float(each)) for each in ids}) < len(ids):  # they would merge
            return factor_from_text(series.astype(object).map(str, na_action="ignore"))
    if content in _NUMBERS or series.isna().all():
        return series.to_numpy(dtype=float, na_value=np.nan)
    if content.startswith(("date", "period")):
        return _dates(series, name)
    if content.startswith("time"):
        raise InputError(
            f"Column '{name}' holds durations, or times of day. Convert it to a number in the unit "
            "that you want, or to a categorical."
        )
    kinds = {type(value).__name__: value for value in series.dropna()}
    examples = " and ".join(f"{value!r} ({kind})" for kind, value in kinds.items())
    raise InputError(f"Column '{name}' must hold numbers or text, but holds {examples}.")


def _stored_contrast(frame: pd.DataFrame, name: str) -> Any:
    contrast = column_fact(frame, name, "contrast")
    if not isinstance(contrast, list):
        return contrast
    names, columns = zip(*contrast, strict=True)
    return pd.DataFrame(np.transpose(columns), column_fact(frame, name, "levels"), list(names))


def _dates(series: pd.Series, name: str) -> np.ndarray:
    try:
        periods = isinstance(series.dtype, pd.PeriodDtype)
        dates = pd.DatetimeIndex(series.dt.to_timestamp() if periods else series.to_numpy())
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot read the dates in column '{name}': {error}") from None
    # Days stay whole when the clocks change, and hours stay an hour apart.
    local = dates.tz_localize(None)
    whole_days = (local.dropna() == local.dropna().normalize()).all()
    return (local if whole_days or dates.tz is None else dates.tz_convert(None)).to_numpy("M8[us]")
