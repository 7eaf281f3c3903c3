"""Decide what each column of cells holds. Whatever is in doubt is an error, never a guess."""

import datetime
import functools
import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError, listing, warn
from pymcglm.design.values import collation_key, level_label
from pymcglm.reading.cells import Cells, looks_numeric, option

MISSING = frozenset(["", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "#N/D"])
_LOGICAL = {"true": True, "false": False, "verdadeiro": True, "falso": False}
_OTHER_MARK = {".": ",", ",": "."}
_SUMMARY = re.compile(
    r"(grand )?(total|totals|totais|sum|soma|mean|average|média):?", re.IGNORECASE
)
# A number with something attached: 12%, R$ 1,50, <0.5, (3), 1 234, 12 kg.
_DECORATED = re.compile(
    r"[-+(<>=' ]*([A-Z]{0,2}[$€£¥] ?)?[-+]?\d[\d.,' \u202f]*([%$€£)-]| [^\W\d]{1,3})?"
)
_SAMPLE = 2000


@functools.cache
def _number(decimal: str, thousands: str | None) -> re.Pattern[str]:
    whole = r"[0-9]+"
    if thousands:
        whole = rf"(?:[1-9][0-9]{{0,2}}(?:{re.escape(thousands)}[0-9]{{3}})+|[0-9]+)"
    mark = re.escape(decimal)
    return re.compile(
        rf"[-+\u2212]?(?:(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[eE][-+]?[0-9]+)?|[Ii]nf)"
    )


def _reads_as(cell: str, decimal: str) -> bool:
    return bool(_number(decimal, _OTHER_MARK[decimal]).fullmatch(cell))


def find_decimal(cells: Cells, names: Iterable[str], delimiter: str | None) -> str:
    votes: Counter[str] = Counter()
    doubtful = None
    for name in names:
        column = cells.columns[name]
        sample = column[:: len(column) // _SAMPLE + 1]
        if 2 * sum(map(looks_numeric, sample)) < len(sample) - sum(c in MISSING for c in sample):
            continue
        for cell in (c for c in sample if isinstance(c, str) and ("," in c or "." in c)):
            marks = [mark for mark in ".," if _reads_as(cell, mark)]
            if len(marks) == 1:
                votes[marks[0]] += 1
            elif marks and ("," in cell or delimiter == ";"):
                doubtful = doubtful or (name, cell, column.index(cell))
    if votes or doubtful is None:
        return max(".,", key=votes.__getitem__)
    name, cell, row = doubtful
    raise InputError(
        f"Column '{name}' has '{cell}' on {cells.place(row)}, and nothing in the file says whether "
        f"that mark is for decimals or for thousands. Say which: {_either_mark(cell)}."
    )


def _either_mark(cell: str) -> str:
    mark = "," if "," in cell else "."
    return f"{option('decimal', mark)}, or {option('thousands', mark)}"


@dataclass(frozen=True)
class ColumnReader:
    cells: Cells
    decimal: str
    thousands: str | None
    missing: Collection[str]

    def read(self, name: str) -> Any:
        column = self.cells.columns[name]
        if (plain := self._plain_numbers(column)) is not None:
            return plain
        distinct = [cell for cell in dict.fromkeys(column) if not self._absent(cell)]
        if distinct and all(str(cell).casefold() in _LOGICAL for cell in distinct):
            flags = pd.array([_LOGICAL.get(str(cell).casefold()) for cell in column], "boolean")
            return flags if flags.isna().any() else flags.to_numpy(bool)
        if distinct and all(isinstance(cell, datetime.date) for cell in distinct):
            return pd.to_datetime(pd.Series([None if self._absent(c) else c for c in column]))
        thousands = self.thousands or self._evident_thousands(distinct)
        numbers = {c: n for c in distinct if (n := self._to_number(c, thousands)) is not None}
        if len(numbers) == len(distinct):
            return _narrowed(np.array([numbers.get(cell, np.nan) for cell in column]), column)
        self._refuse_stray(
            name, [c for c in distinct if self._to_number(c, thousands) is None], numbers
        )
        self._refuse_summary_row(name)
        _warn_of_lookalikes(name, list(map(str, distinct)))
        return self.text(name)

    def text(self, name: str) -> pd.Series:
        return pd.Series(
            [None if self._absent(c) else level_label(c) for c in self.cells.columns[name]]
        )

    def _absent(self, cell: Any) -> bool:
        return (cell if isinstance(cell, str) else level_label(cell)) in self.missing

    def _plain_numbers(self, column: Sequence[Any]) -> np.ndarray | None:
        """The usual case, without a look at each cell."""
        try:
            joined = "\n".join(column)
            if re.search(rf"[^0-9eE+\n{self.decimal}-]", joined) or not set(
                self.missing
            ).isdisjoint(column):
                return None
            cells = column if self.decimal == "." else joined.replace(",", ".").split("\n")
            return (
                _narrowed(np.array(cells, dtype=float), column)
                if len(cells) == len(column)
                else None
            )
        except (TypeError, ValueError):
            return None

    def _evident_thousands(self, distinct: list[Any]) -> str | None:
        """Only a cell such as 1.234,5 or 1.234.567 shows that a column groups its digits."""
        mark = _OTHER_MARK[self.decimal]
        texts = (cell for cell in distinct if isinstance(cell, str) and mark in cell)
        grouped = any(_reads_as(c, self.decimal) and not _reads_as(c, mark) for c in texts)
        return mark if grouped else None

    def _to_number(self, cell: Any, thousands: str | None) -> float | None:
        if not isinstance(cell, str):
            return float(cell) if looks_numeric(cell) else None
        if not _number(self.decimal, thousands).fullmatch(cell):
            return None
        digits = cell.replace(thousands, "") if thousands else cell
        return float(digits.replace(",", ".").replace("\u2212", "-"))

    def _refuse_stray(self, name: str, words: list[Any], numbers: Mapping[Any, float]) -> None:
        column, counts = self.cells.columns[name], Counter(self.cells.columns[name])
        marked = [w for w in words if isinstance(w, str) and any(_reads_as(w, m) for m in ".,")]
        decorated = [word for word in words if _DECORATED.fullmatch(str(word))]
        in_numbers, in_words = (sum(counts[cell] for cell in cells) for cells in (numbers, words))
        # A few labels such as "10 mg" are levels; many are measurements.
        measured = len(decorated) > max(12, len(words) / 2) or len(marked) > len(words) / 2
        if in_numbers < in_words and len(numbers) <= len(words) and not measured:
            return
        word = (marked or decorated or words)[0] if measured else words[0]
        advice = f"Correct it or, if it marks a missing value, use {option('missing', [str(word)])}"
        if word in marked:
            advice = (
                f"The decimal mark seems to be '{self.decimal}'. Mend it, or use "
                f"{_either_mark(word)}"
            )
        elif word in decorated:
            advice = "Leave only the number in each cell"
        others = f" (and text in {in_words - 1:,} more cells)" * (in_words > 1)
        raise InputError(
            f"Column '{name}' holds numbers, but {self.cells.place(column.index(word))} has "
            f"'{word}'{others}. {advice}. If it is a factor, use {option('factors', [name])}."
        )

    def _refuse_summary_row(self, name: str) -> None:
        column = self.cells.columns[name]
        if _SUMMARY.fullmatch(str(column[-1])) and column.count(column[-1]) == 1:
            raise InputError(
                f"Column '{name}' ends in '{column[-1]}' on {self.cells.place(-1)}, which looks "
                "like a summary. Delete that row or, if it is data, use "
                f"{option('factors', [name])}."
            )


def _warn_of_lookalikes(name: str, levels: list[str]) -> None:
    alike: dict[str, str] = {}
    for level in levels:
        key = " ".join(unicodedata.normalize("NFKC", level).casefold().rstrip(".").split())
        if alike.setdefault(key, level) != level:
            warn(
                f"Column '{name}' has the levels '{alike[key]}' and '{level}', which were kept "
                "apart. If they are one, correct the file; if not, use "
                f"{option('factors', [name])}."
            )
            return


def _narrowed(values: np.ndarray, column: Sequence[Any]) -> np.ndarray:
    if not (np.isfinite(values).all() and (values % 1 == 0).all()):
        return values
    if np.abs(values).max() < 2**53:
        return values.astype(np.int64)
    # Long identifiers would merge as floats.
    digits = all(isinstance(cell, str) and cell.isdecimal() for cell in column)
    return np.array(column, dtype=object) if digits else values


def as_factor(values: pd.Series, name: str, levels: Sequence[Any] | None) -> "pd.Categorical[Any]":
    """In the given order; or else numbers by size, and text as R sorts it."""
    labels = values.astype(object).map(level_label, na_action="ignore")
    present = list(labels.dropna().unique())
    if levels is not None:
        order = list(dict.fromkeys(map(level_label, levels)))
        if others := [level for level in present if level not in order]:
            raise InputError(
                f"Column '{name}' also holds {listing(others)}. Add that to its levels."
            )
    elif isinstance(values.dtype, pd.CategoricalDtype):
        return pd.Categorical(values)
    elif all(_number(".", None).fullmatch(level.replace(",", ".")) for level in present):
        order = sorted(
            present, key=lambda level: float(level.replace(",", ".").replace("\u2212", "-"))
        )
    else:
        order = sorted(present, key=collation_key)
    return pd.Categorical(labels, order)
