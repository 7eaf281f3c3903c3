"""Dask turns every column of Python objects into text. Find what one held, and undo that."""

from collections.abc import Sequence
from typing import Any

import dask.dataframe as dd
import pandas as pd
from pandas.api import types


def _numbers(text: pd.Series) -> pd.Series:
    whole = text.str.fullmatch(r"-?\d{1,18}").all()
    return text.astype("Int64") if whole else text.astype("Float64").astype(float)


_FROM_TEXT: dict[str, Any] = {
    **dict.fromkeys(["integer", "floating", "mixed-integer-float", "decimal"], _numbers),
    **dict.fromkeys(["date", "datetime"], pd.to_datetime),
    "boolean": lambda text: (text == "True").astype("boolean").mask(text.isna()),
}


def lost_contents(frame: Any, names: Sequence[str]) -> dict[str, str]:
    """The columns that are text only by Dask's doing, each with pandas' name for what it held."""
    texts = [name for name in names if isinstance(frame.dtypes[name], pd.StringDtype)]
    contents = {name: _content(frame[name].expr.simplify(), name) for name in texts}
    return {name: content for name, content in contents.items() if content in _FROM_TEXT}


def restore(part: pd.DataFrame, contents: dict[str, str]) -> pd.DataFrame:
    part = part.copy(deep=False)
    for name, content in contents.items():
        part[name] = _FROM_TEXT[content](part[name].astype("string"))
    return part


def _content(expression: Any, name: str) -> str:
    steps = {type(step).__name__: step for step in expression.walk()}
    if steps.keys() & {"Assign", "AsType"}:  # the text is the user's own
        return "string"
    if "ArrowStringConversion" in steps:
        before = dd.dask_expr.new_collection(steps["ArrowStringConversion"].frame)
        sources = (part.compute() for part in before.to_delayed())
    elif "FromPandas" in steps:
        sources = (data for data in [steps["FromPandas"].operand("frame")._data])
    else:
        return "string"
    for source in map(pd.DataFrame, sources):
        if name not in source.columns or source[name].notna().any():
            return types.infer_dtype(source.get(name, [""]), skipna=True)
    return "empty"
