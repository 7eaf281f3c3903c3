"""Closing rows of totals or means, which are not data."""

import re
from collections.abc import Callable, Collection

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pymcglm._errors import InputError, listing, warn
from pymcglm.reading.cells import option

_WORD = re.compile(
    r"(grand |sub-?|overall )?(totals?|totais|s[ou]ma?|means?|average|média|mediana?|promedio)"
    r"( gen?e?ral)?:?|overall|desvio[ -]padrão|st(andar)?d\.? ?dev(iation|\.)?",
    re.I,
).fullmatch
_CLOSING = 8  # such as the mean, SD, CV, minimum and maximum
_Numbers = tuple[np.ndarray, float, int]  # a column's values, their sum, and their count


def _numbers(column: pd.Series) -> _Numbers:
    plain = isinstance(column.dtype, np.dtype)
    values = column.to_numpy() if plain else column.to_numpy(float, na_value=np.nan)
    present = values == values
    return values, float(values.sum(dtype=float, where=present)), int(present.sum())


@np.errstate(all="ignore")
def refuse_summary(
    frame: pd.DataFrame,
    used: Collection[str],
    factors: Collection[str],
    place: Callable[[int], str],
) -> None:
    """In one of the `factors` a word is taken as a level, and the values only give a warning."""
    numbers = {str(name): _numbers(own) for name, own in frame.items() if own.dtype.kind in "if"}
    texts = [
        name for name in frame.columns if infer_dtype(frame[name]) in ("string", "categorical")
    ]
    tails = frame.tail(5000)[texts].astype(object)
    tails = tails.where(tails.notna(), None)
    for row in range(len(frame) - 1, max(len(frame) - 1 - _CLOSING, 0), -1):
        cells = tails.iloc[row - len(frame)]
        lone = [n for n in texts if (tails[n] == cells[n]).sum() == 1]
        named = [n for n in lone if (n in used or n == texts[0]) and _WORD(str(cells[n]))]
        # A label stands out if it is new, or absent, where the others are repeated, or present.
        above, gaps = tails.iloc[: row - len(frame)], [n for n in texts if pd.isna(cells[n])]
        odd = [n for n in lone if above[n].duplicated(keep=False).sum() > max(3, 0.6 * len(above))]
        odd += [n for n in gaps if above[n].notna().all()]
        if any((above[n][: len(above) // 2] == cells[n]).any() for n in texts):
            odd = [n for n in odd if n in named]
        first = frame.iloc[: row + 1, 0]  # a numbered block or subject is a label too
        if first.name in numbers and pd.isna(first.iloc[-1]) and first.count() == row:
            gaps, odd = [*gaps, str(first.name)], [*odd, str(first.name)]
        named = [n for n in named if n not in factors and (n in odd or row == len(frame) - 1)]
        # Below a label that stands out, the mean may come after the count or the extremes.
        rows = range(row, len(frame) if odd else row + 1)
        sums = [name for each in rows for name in _summarised(numbers, row, each, bool(odd))]
        if named or sums:
            label = (named or odd or texts or sums)[0]
            cell = frame[label].iloc[row]
            message = (
                f"Column '{label}' has {'nothing' if pd.isna(cell) else listing([cell])} on "
                f"{place(row)}, which looks like a summary"
                + f", with the totals or means of {listing(dict.fromkeys(sums), 3)}" * bool(sums)
                + ". Delete that row, and any other summaries"
            )
            if label not in factors:
                raise InputError(f"{message} or, if it is data, use {option('factors', [label])}.")
            return warn(f"{message}, unless it is data.")
        if texts and not (lone or gaps):
            return None
    return None


def _summarised(columns: dict[str, _Numbers], end: int, row: int, stands_out: bool) -> list[str]:
    """The columns in which a row has the sum or mean of those before `end`, and not by chance."""
    found, others, chance = [], 0, 1.0
    for name, (values, total, count) in columns.items():
        value, closing, some = float(values[row]), values[end:], values[: end : end // 1000 + 1]
        total, count = total - np.nansum(closing), count - int(np.sum(closing == closing))
        some = some[np.isfinite(some)]
        if not np.isfinite(value + total) or np.count_nonzero(some) < 3:
            continue
        step = next((10.0**-k for k in range(10) if round(value, k) == value), 1e-9 * abs(value))
        if abs(total - value) <= step * 0.501 and abs(value) > (top := np.abs(some).max()):
            # The further beyond every other value, the less likely by chance.
            chance *= min(1, step / top) * (top / value) ** 4
        elif abs(total / count - value) <= step * 0.501:
            chance *= min(1, step / some.std()) if len(np.unique(some)) > 2 else 1
            coarser = some / (10 * step)  # whole, if this row has more decimals than the data
            chance *= 0.05 if step < 1 and np.allclose(coarser, np.rint(coarser), 0, 1e-6) else 1
        else:
            others += 1
            continue
        found.append(name)
    limit = 0.1 if stands_out else 1e-5 if others else 2e-3
    return found if others < len(found) + stands_out * (chance < 1e-3) and chance < limit else []
