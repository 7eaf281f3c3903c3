"""Files whose columns carry their own types: Parquet, and R's .rds and .RData."""

import io
from typing import Any

import pandas as pd

from pymcglm._errors import InputError
from pymcglm._quiet import quiet_reader
from pymcglm.reading.workbook import choose


def read_parquet(content: bytes) -> tuple[pd.DataFrame, list[str]]:
    frame = pd.read_parquet(io.BytesIO(content))
    named = [name for name in frame.index.names if name is not None and name not in frame]
    return frame.reset_index(named) if named else frame, ["Read from Parquet, with its own types."]


def read_r_data(content: bytes, name: str | None) -> tuple[pd.DataFrame, list[str]]:
    import rdata

    classes: dict[Any, Any] = {
        **rdata.conversion.DEFAULT_CLASS_MAP,
        "Date": lambda days, _: pd.to_datetime(days, unit="D"),
        "POSIXct": lambda seconds, _: pd.to_datetime(seconds, unit="s"),
    }
    with quiet_reader():  # such as that a tibble is read as the data frame that it is
        parsed = rdata.parser.parse_data(content)
        found = rdata.conversion.convert(parsed, classes, default_encoding="utf-8")
    note = "Read from R, with its own types and factor levels."
    if isinstance(found, dict):
        frames = {str(key): each for key, each in found.items() if isinstance(each, pd.DataFrame)}
        name = choose(list(frames), name, "data frame")
        found, note = frames[name], f"{note} The data frame is '{name}'."
    if not isinstance(found, pd.DataFrame):
        raise InputError("It does not hold a data frame. In R, save as.data.frame() of it.")
    return found.rename(columns=str), [note]
