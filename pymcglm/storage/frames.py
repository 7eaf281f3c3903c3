"""pandas objects as parts that no version of pandas owns: each column is an Arrow file."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pandas.api import types


def frame_parts(frame: pd.DataFrame) -> dict[str, Any]:
    columns = [_column_parts(column) for _, column in frame.items()]
    return {"index": frame.index, "names": frame.columns, "columns": columns, "attrs": frame.attrs}


def whole_frame(parts: dict[str, Any]) -> pd.DataFrame:
    columns = dict(enumerate(map(_whole_column, parts["columns"])))
    frame = pd.DataFrame(columns, pd.RangeIndex(len(parts["index"])))
    frame.index, frame.columns, frame.attrs = parts["index"], parts["names"], parts["attrs"]
    return frame


def series_parts(series: pd.Series) -> dict[str, Any]:
    return {"index": series.index, "name": series.name, "column": _column_parts(series)}


def whole_series(parts: dict[str, Any]) -> pd.Series:
    series = _whole_column(parts["column"]).set_axis(parts["index"])
    series.name = parts["name"]
    return series


def index_parts(index: pd.Index) -> dict[str, Any]:
    if isinstance(index, pd.RangeIndex):
        return {"range": [index.start, index.stop, index.step], "names": [index.name]}
    levels = (index.get_level_values(k) for k in range(index.nlevels))
    columns = [_column_parts(pd.Series(level, dtype=level.dtype)) for level in levels]
    return {"levels": columns, "names": list(index.names)}


def whole_index(parts: dict[str, Any]) -> pd.Index:
    names = parts["names"]
    if "range" in parts:
        return pd.RangeIndex.from_range(range(*parts["range"]), name=names[0])
    first, *rest = map(_whole_column, parts["levels"])
    if rest:
        return pd.MultiIndex.from_arrays([first, *rest], names=names)
    return pd.Index(first.rename(None), dtype=first.dtype).set_names(names)


def _column_parts(column: pd.Series) -> dict[str, Any]:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return {"codes": codes, "categories": dtype.categories, "ordered": bool(dtype.ordered)}
    is_object = types.is_object_dtype(dtype)
    if not is_object or types.infer_dtype(column) == "string":
        try:
            return {"arrow": _arrow_file(column), "object": is_object}
        except (pa.ArrowException, TypeError, UnicodeError):
            pass  # sparse or complex numbers, or text that is not valid Unicode
    return {"array": np.asarray(column)}


def _arrow_file(column: pd.Series) -> bytes:
    own = isinstance(column.dtype, pd.ArrowDtype)
    frame = column.to_frame("values")
    frame.attrs = {}
    table = pa.Table.from_pandas(frame, preserve_index=False).combine_chunks()
    table = table.replace_schema_metadata({"arrow": "yes"}) if own else table
    with pa.ipc.new_file(sink := pa.BufferOutputStream(), table.schema) as writer:
        writer.write_table(table)
    return bytes(sink.getvalue())


def _whole_column(parts: dict[str, Any]) -> pd.Series:
    if "codes" in parts:
        dtype = pd.CategoricalDtype(parts["categories"], parts["ordered"])
        return pd.Series(pd.Categorical.from_codes(parts["codes"], dtype=dtype))
    if "array" in parts:
        return pd.Series(parts["array"], dtype=parts["array"].dtype)
    table = pa.ipc.open_file(parts["arrow"]).read_all()
    table.validate(full=True)
    mapper = pd.ArrowDtype if b"arrow" in table.schema.metadata else None
    column = table.to_pandas(types_mapper=mapper, use_threads=False).iloc[:, 0]
    return column.astype(object) if parts["object"] else column
