"""Decide what each column of cells holds. Whatever is in doubt is an error, never a guess."""

import contextlib
import re
from collections import Counter
from collections.abc import Collection, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from pymcglm._errors import InputError
from pymcglm.reading.cells import (
    Column,
    Text,
    among,
    has_only,
    looks_numeric,
    matches,
    option,
    without,
)
from pymcglm.reading.dates import read_dates

NOT_CALCULATED = "#not calculated"
_FAILED = r"#(REF!|DIV/0!|VALUE!|NAME\?|N[UÚ]M!|NULL!|SPILL!|CALC!|VALOR!|NOME\?)|Err:5\d\d"
_TRUE, _FALSE = ["true", "verdadeiro"], ["false", "falso"]
_OTHER = {".": ",", ",": "."}
_SWAP = bytes.maketrans(b".,", b",.")
# A number with something attached: 12%, R$ 1,50, <0.5, (3), 1 234, 12 kg.
_DECORATED = "[-+(<>=' ]*([A-Z]{0,2}[$€£¥] ?)?[-+]?\\d[\\d.,' \u202f]*([%$€£)-]| \\pL{1,3})?"


def number(decimal: str, thousands: str | None) -> str:
    whole = "[0-9]+" + f"|[1-9][0-9]{{0,2}}(?:[{thousands}][0-9]{{3}})+" * bool(thousands)
    digits = f"(?:{whole})(?:[{decimal}][0-9]*)?|[{decimal}][0-9]+"
    return f"[-+\u2212]?(?:(?:{digits})(?:[eE][-+]?[0-9]+)?|[Ii]nf)"


_READS_AS = {mark: re.compile(number(mark, other)).fullmatch for mark, other in _OTHER.items()}


def _sample(text: Text) -> list[str]:
    starts = range(0, len(text), max(len(text) // 5, 100))
    return [cell for k in starts for cell in text[k : k + 100].to_pylist() if cell]


def evident_decimal(columns: Iterable[Column]) -> str | None:
    """The mark that most cells which can be read in only one way have."""
    votes: Counter[str] = Counter()
    for sample in (_sample(column.written()) for column in columns):
        marked = [cell for cell in sample if not cell.isdecimal()]
        if 2 * sum(1 for cell in marked if not looks_numeric(cell)) <= len(sample):
            readings = ([mark for mark in ".," if _READS_AS[mark](cell)] for cell in marked)
            votes.update(marks[0] for marks in readings if len(marks) == 1)
    return max(".,", key=votes.__getitem__) if votes else None


def _either_mark(cell: str) -> str:
    mark = "," if "," in cell else "."
    return f"{option('decimal', mark)}, or {option('thousands', mark)}"


def _swapped(text: Text) -> Text:
    """Points for commas, and commas for points."""
    valid, bounds, letters = text.buffers()
    own = [valid, bounds, pa.py_buffer(bytes(letters or b"").translate(_SWAP))]
    return pa.Array.from_buffers(text.type, len(text), own, offset=text.offset)


def _numbers(text: Text, comma: bool = False) -> np.ndarray:
    whole = not text.null_count and has_only(text, "0", "9")
    whole = whole and pc.max(pc.binary_length(text)).as_py() < 16
    values, start = np.empty(len(text), np.int64 if whole else float), 0
    for chunk in text.chunks:
        own = (_swapped(chunk) if comma and not whole else chunk).cast(values.dtype.name)
        values[start : (start := start + len(own))] = own.to_numpy(zero_copy_only=False)
    return values


@dataclass(frozen=True)
class ColumnReader:
    """It takes columns in which a missing cell is null."""

    decimal: str | None = "."  # None if nothing shows it
    given: bool = True  # by the user, rather than found
    thousands: str | None = None
    dates: str | None = None
    missing: Collection[str] = ()
    finds_dates: bool = True

    def read(self, column: Column) -> Any:
        text, written, sample = column.text, column.written(), column.text[:20].to_pylist()
        if self.decimal == "," and written is not text:
            text = pc.coalesce(written, _swapped(pa.concat_arrays(text.chunks)))
        if self.thousands != "." and all(map(looks_numeric, filter(None, sample))):
            with contextlib.suppress(pa.ArrowInvalid):  # the usual case: plain numbers
                values = _numbers(text, self.decimal == ",")
                if np.isfinite(values).sum() == len(text) - text.null_count:
                    return self._finished(column, values)
        cells = column.distinct if text is column.text else text.unique().drop_null()
        thousands = self.thousands or self._evident_thousands(cells)
        numeric = matches(cells, number(self.decimal or ".", thousands))
        if numeric.false_count == 0:
            plain = pc.replace_substring(text, thousands, "") if thousands else text
            plain = pc.replace_substring(pc.replace_substring(plain, ",", "."), "\u2212", "-")
            return self._finished(column, _numbers(plain))
        refuse_failed_cells(column, cells)
        if len(cells) < 20 and not among(pc.utf8_lower(cells), _TRUE + _FALSE).false_count:
            flags = pc.is_in(text, cells.filter(among(pc.utf8_lower(cells), _TRUE))).to_numpy()
            gaps = text.is_null().to_numpy()
            return pd.arrays.BooleanArray(flags.copy(), gaps.copy()) if gaps.any() else flags.copy()
        self._refuse_stray(column, text, cells, numeric)
        if self.finds_dates and (dates := read_dates(column, cells, self.dates)) is not None:
            return dates.array.take(pc.index_in(text, cells).fill_null(-1), allow_fill=True)
        return column.text.to_pandas()

    def _evident_thousands(self, cells: Text) -> str | None:
        """Only a cell such as 1.234,5 or 1.234.567 shows that a column groups its digits."""
        decimal, mark = self.decimal or ".", _OTHER[self.decimal or "."]
        grouped = cells.filter(pc.match_substring(cells, mark))
        grouped = grouped.filter(matches(grouped, number(decimal, mark)))
        return mark if matches(grouped, number(mark, decimal)).false_count else None

    def _finished(self, column: Column, values: np.ndarray) -> Any:
        if marks := [float(m) for m in self.missing if re.fullmatch(number(".", None), m)]:
            values = np.where(np.isin(values, marks), np.nan, values)
        if values.dtype == np.int64:
            return values
        gaps = np.isnan(values)
        top = max(np.fmax.reduce(values, initial=0), -np.fmin.reduce(values, initial=0))
        # Long ids would merge as floats, of which a label shows 15 digits.
        long = top >= 2**53 or (top >= 1e15 and gaps.any() and np.nanmin(values) >= 1e15)
        if long and pc.all(matches(column.text, r"[-+]?\d+")).as_py():
            return without(column.text, pa.array(gaps)).to_pandas()
        if not self.given and self.decimal != "," and not has_only(column.text, "0", "9"):
            self._refuse_doubtful_points(column, values)
        if top >= 2**53 or gaps.any() or (values[:100] % 1).any():
            return values
        return whole if ((whole := values.astype(np.int64)) == values).all() else values

    def _refuse_doubtful_points(self, column: Column, values: np.ndarray) -> None:
        """Beside 980, 1.250 may well be 1250."""
        written, delimiter = column.written(), column.sheet.delimiter
        if (self.decimal and delimiter == ",") or evident_decimal([column]) == ".":
            return
        pointed = pc.match_substring(written, ".").fill_null(False)
        cells = written.filter(pointed).unique()
        if not len(cells) or matches(cells, r"[-+]?[1-9]\d{0,2}\.\d{3}").false_count:
            return
        own, others = np.abs(values[pointed.to_numpy()]), np.abs(values[~pointed.to_numpy()])
        others = others[~np.isnan(others)]
        larger = len(others) and np.median(others) > 20 * np.median(own)
        # A program that wrote 1.250 for a fraction would have written 980.000 too.
        padded = len(others) and not (others % 1).any() and matches(cells, ".*0").true_count
        if larger or (not self.decimal and (padded or delimiter == ";")):
            raise _in_doubt(column, cells[0].as_py())

    def _refuse_stray(self, column: Column, text: Text, cells: Text, numeric: Any) -> None:
        numbers, words = cells.filter(numeric), cells.filter(pc.invert(numeric))
        marked = words.filter(matches(words, f"{number('.', ',')}|{number(',', '.')}"))
        decorated = words.filter(matches(words, _DECORATED))
        in_numbers = pc.sum(pc.is_in(text, numbers)).as_py() if len(numbers) else 0
        in_words = len(text) - text.null_count - in_numbers
        # A few labels such as "10 mg" are levels; many are measurements.
        measured = len(decorated) > max(12, len(words) / 2) or len(marked) > len(words) / 2
        if in_numbers < in_words and len(numbers) <= len(words) and not measured:
            return
        word = next(each for each in (marked, decorated, words)[2 * (not measured) :] if each)[0]
        word, name = word.as_py(), column.name
        advice = f"Correct it or, if it marks a missing value, use {option('missing', [word])}"
        if word in marked.to_pylist():
            if not self.decimal:
                raise _in_doubt(column, word)
            advice = f"The decimal mark seems to be '{self.decimal}'. Mend it, or use "
            advice += _either_mark(word)
        elif word in decorated.to_pylist():
            advice = "Leave only the number in each cell"
        elif word == text[0].as_py() and in_words == 1 and column.start:
            advice += f". If that is its name, use {option('header', column.line(word))}"
        others = f" (and text in {in_words - 1:,} more cells)" * (in_words > 1)
        raise InputError(
            f"Column '{name}' holds numbers, but {column.place(word)} has '{word}'{others}. "
            f"{advice}. If it is a factor, use {option('factors', [name])}."
        )


def _in_doubt(column: Column, cell: str) -> InputError:
    return InputError(
        f"Column '{column.name}' has '{cell}' on {column.place(cell)}, and nothing in it says "
        f"whether that mark is for decimals or for thousands. Say which: {_either_mark(cell)}."
    )


def refuse_failed_cells(column: Column, cells: Text) -> None:
    """Those in which a spreadsheet's formula gave no value."""
    if not (failed := cells.filter(matches(cells, f"{_FAILED}|{NOT_CALCULATED}"))):
        return
    cell, letters, rest = failed[0].as_py(), "", column.position + 1
    while rest:
        rest, letter = divmod(rest - 1, 26)
        letters = chr(65 + letter) + letters
    where = f"cell {letters}{column.line(cell)}" if column.sheet.numbers else column.place(cell)
    raise InputError(
        f"In column '{column.name}', {where} has a formula that was never calculated. Open the "
        "workbook in a spreadsheet program, recalculate it, and save it."
        if cell == NOT_CALCULATED
        else f"In column '{column.name}', {where} has the error {cell}. Mend its formula or, if "
        f"the value is missing, use {option('missing', [cell])}."
    )
