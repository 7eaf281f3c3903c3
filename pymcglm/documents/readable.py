"""Numbers, names and the library's tables, as people read them."""

import math
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from pymcglm.display.table import Table
from pymcglm.documents.document import Grid

TIMES, ABSENT = " \N{MULTIPLICATION SIGN} ", "n/a"
_HEADINGS = {
    "std_error": "SE",
    "p_value": "p",
    "uncorrected_p_value": "Uncorrected p",
    "statistic": "Statistic",
    "bartlett_factor": "Bartlett factor",
    "corrected_statistic": "Corrected statistic",
    "bias_corrected": "Less its bias",
    "conf_low": "Lower limit",
    "conf_high": "Upper limit",
    "den_df": "Error df",
    "read as": "Read as",
    "values": "Values",
    "missing": "Missing",
    "term_df": "Term df",
    "partial_eta_sq": "Partial eta squared",
    "weibull_shape": "Weibull shape",
    "weibull_scale": "Weibull scale",
    "paic": "Pseudo-AIC",
    "pbic": "Pseudo-BIC",
    **{word: word.capitalize() for word in ("term", "estimate", "factor", "value", "letters")},
    **{word: word.capitalize() for word in ("response", "row", "model", "power", "column")},
}
_MINOR = {
    *("std_error", "df", "den_df", "term_df", "statistic", "factor", "bartlett_factor"),
    *("corrected_statistic", "uncorrected_p_value"),
}


def joined(items: Iterable[str], most: int = 8) -> str:
    names = list(items)
    if len(names) > most:
        names[most - 1 :] = [f"{len(names) - most + 1} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), *names[-1:]]))


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def decimals(errors: Any) -> int | None:
    """Enough for two digits of the typical standard error; None if there is none."""
    known = np.ravel(np.asarray(errors, float))
    known = known[np.isfinite(known) & (known > 0)]
    return max(1 - math.floor(math.log10(np.median(known))), 0) if len(known) else None


def number(value: float, places: int | None = None) -> str:
    """By default with three digits. A value that is not zero is never rounded to it."""
    if not np.isfinite(value):
        return ABSENT if np.isnan(value) else "Inf" if value > 0 else "-Inf"
    size = math.floor(math.log10(abs(value))) if value else 0
    if places is None:
        places = max(2 - size, 0)
    elif value and round(value, places) == 0:
        if size < -places - 6:  # rounding error
            return f"{0:.{min(places, 8)}f}"
        places = -size
    if size >= 10 or (places > 7 and size < -4):
        return f"{value:.{min(max(size + places, 2), 5)}e}"
    return f"{value:{',' * (size >= 4)}.{min(places, 12)}f}"


def interval(low: float, high: float, places: int | None = None) -> str:
    if np.isnan(low) or np.isnan(high):
        return ABSENT
    return f"{_limit(low, places)} to {_limit(high, places)}"


def _limit(value: float, places: int | None) -> str:
    """Rounded to 1, the limit of a ratio would hide which side of 1 it is on."""
    while places is not None and places < 5 and value != 1 and round(value, places) == 1:
        places += 1
    return number(value, places)


def places_of(rows: Any) -> int | None:
    """The decimals for some estimates. Those that span powers of ten get three digits each."""
    low, high = (np.asarray(rows[end], float) for end in ("conf_low", "conf_high"))
    if (low > 0).all() and high.max() > 300 * low.min() and np.median(high / low) > 1.5:
        sizes = np.asarray(rows["estimate"], float)
        if np.abs(low + high - 2 * sizes).max() > 1e-6 * sizes.max():  # so on a log scale
            return None
    return decimals(rows["std_error"])


def p_value(p: float) -> str:
    if np.isnan(p):
        return ABSENT
    if p < 0.001 or p > 0.999:
        return "< 0.001" if p < 0.001 else "> 0.999"
    return f"{min(p, 0.0499):.4f}" if 0.0495 <= p < 0.05 else f"{p:.3f}"


def p_equals(p: float) -> str:
    text = p_value(p)
    return f"p {text}" if text[0] in "<>" else f"p = {text}"


def degrees(*dfs: float) -> str:
    known = [df for df in dfs if not np.isnan(df)]
    return ", ".join(f"{df:.1f}".removesuffix(".0").replace("inf", "Inf") for df in known)


def percent(level: float) -> str:
    return f"{100 * level:g}%"


def plain_words(note: str) -> str:
    """A library's note, without the words that mean something else to a report's reader."""
    note = re.sub(r"([Ii]ndependent) block", r"\1 group", note.removeprefix("WARNING: "))
    note = re.sub(r"(\d|the) block(?=s?\b)", r"\1 group", note)
    return note.replace("p_value is", "The p-value is").replace("NaN marks", f"{ABSENT} marks")


def from_table(table: Table) -> Grid:
    """Any table of the library. Its response, and its `by`, become headings among the rows."""
    frame = table.frame
    keys = [key for key in ("response", "by") if list(frame.columns[:2]).count(key) == 1]
    keys = [key for key in keys if not frame[key].hasnans] * (frame.shape[1] > len(keys))
    columns = [(str(name), column) for name, column in frame.items() if name not in keys]
    names = [name for name, _ in columns]
    errors = frame["std_error"] if names.count("std_error") == 1 else None
    cells = [_cells(name, column, errors) for name, column in columns]
    grid = Grid(
        table.title,
        [_HEADINGS.get(name, name) for name in names],
        notes=list(map(plain_words, table.notes)),
        left={j for j, (_, column) in enumerate(columns) if not types.is_numeric_dtype(column)},
        minor={j for j, name in enumerate(names) if name in _MINOR and "p_value" in names},
    )
    for i, row in enumerate(zip(*cells, strict=True)):
        grid.band(", ".join(str(frame[key].iloc[i]) for key in keys))
        grid.rows.append(list(row))
    return grid


def _cells(name: str, column: pd.Series, errors: Sequence[float] | pd.Series | None) -> list[str]:
    if not types.is_float_dtype(column):
        return ["" if value is None else str(value) for value in column]
    values = column.to_numpy(float, na_value=np.nan)
    if name.endswith("p_value"):
        return list(map(p_value, values))
    if name.endswith("df"):
        return list(map(degrees, values))
    if name.endswith(("statistic", "factor")):
        return [f"{value:.2f}" if np.isfinite(value) else number(value) for value in values]
    if errors is not None and name in ("estimate", "std_error", "conf_low", "conf_high"):
        return [number(v, decimals(e)) for v, e in zip(values, errors, strict=True)]
    if all(f"{value:.4g}" == f"{value:.12g}" for value in values):  # as they were typed
        return [f"{value:.12g}" if np.isfinite(value) else number(value) for value in values]
    return [number(value, decimals(abs(value) / 100)) for value in values]
