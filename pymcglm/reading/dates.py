"""Dates, as people and programs spell them."""

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from pymcglm._errors import InputError
from pymcglm.reading.cells import Column, Text, matches, option, without

ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first"}
# In English, Portuguese and Spanish.
_MONTHS = "jan|ene fe[bv] mar a[pb]r ma[iy] jun jul a[u]?g sep|set o[cu]t nov de[cz]|dic"
_NAME = rf"(?:{_MONTHS.replace(' ', '|')})[a-zç]*\.?"
_GAP = r"(?:[-/., ]*| de )"
_TIME = r"(?:[t :]\s*(\d\d?:\d\d(?::\d\d(?:\.\d+)?)?) ?([ap]m)? ?(z|utc|[-+]\d\d(?::?\d\d)?)?)?"
_ISO = r"(\d{4})[-/.](\d\d?)[-/.](\d\d?)"
_NUMBERED = r"(\d\d?)[-/.](\d\d?)[-/.](\d{4}|\d\d)"
_NAMED = {
    rf"(\d\d?){_GAP}({_NAME}){_GAP}(\d{{4}}|\d\d)": r"\3-\2-\1",
    rf"({_NAME}){_GAP}(\d\d?)[-/, ]+(\d{{4}}|\d\d)": r"\3-\1-\2",
}
_AS_ISO = {"dmy": r"\3-\2-\1", "mdy": r"\3-\1-\2", "ymd": r"\1-\2-\3"}
_DATE = f"(?:{'|'.join([_ISO, _NUMBERED, *_NAMED])}){_TIME}"
# A fertiliser's 04-14-08, or plot 1.2.10, is a date only if every cell is one of recent years.
_CODE, _RECENT = r"\d\d?[-.]\d\d?[-.]\d\d", r".*[-.](1[1-9]|[23]\d)"
_WEEKDAY = r"^(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?,? "


def read_dates(column: Column, distinct: Text, order: str | None) -> pd.Series | None:
    """The date of each distinct cell, or None if most are not dates."""
    cells = pc.utf8_lower(distinct)
    if matches(cells[:100], _WEEKDAY + ".*").true_count:
        cells = pc.replace_substring_regex(cells, _WEEKDAY, "")
    if 2 * (like := matches(cells, _DATE)).true_count <= len(cells):
        return None
    codes = not order and matches(cells, _CODE).true_count
    if codes and matches(cells, _RECENT).false_count:
        return None
    numbered = matches(cells, _NUMBERED + _TIME).to_numpy(zero_copy_only=False)
    orders = [order] if order else ["dmy", "mdy"][: 1 + numbered.any()]
    readings = {each: _read(without(cells, pc.invert(like)), each) for each in orders}
    best = max(readings, key=lambda each: readings[each].count())
    dates = readings[best]
    if not order and (2 * dates.count() <= len(cells) or (codes and dates.hasnans)):
        return None
    if not order and not matches(cells, r"\d\d/\d\d/\d\d|\d\d[-.]\d\d[-.]\d\d").false_count:
        # Dates that lie closer together with the year first may well have it there.
        other = _read(cells, "ymd")
        if other.max() - other.min() < dates.max() - dates.min():
            readings["ymd"] = other
    flags = ", or ".join(option("dates", each) for each in readings)
    if dates.hasnans:
        cell = distinct[int(dates.isna().argmax())].as_py()
        raise InputError(
            f"Column '{column.name}' holds dates{f', {ORDERS[best]}' * int(numbered.any())}, but "
            f"{column.place(cell)} has '{cell}'. Correct it or, if it marks a missing value, use "
            f"{option('missing', [cell])}."
        )
    for other in readings.values():
        if not other.hasnans and (other != dates).any():
            cell = distinct[int((other != dates).argmax())].as_py()
            raise InputError(
                f"Column '{column.name}' has '{cell}' on {column.place(cell)}, and none of its "
                f"dates shows the order of the day, month and year. Say which: {flags}."
            )
    if numbered.any() and dates[~numbered].dt.day.max() <= 12 < dates[numbered].dt.day.min():
        cell = distinct[int(numbered.argmax())].as_py()
        raise InputError(
            f"Column '{column.name}' has '{cell}' on {column.place(cell)}, and other dates in "
            "another form, none of them after the 12th. A spreadsheet may have swapped their days "
            "and months. Check them, and write all in one form."
        )
    return dates


def _read(cells: Text, order: str) -> pd.Series:
    replace = pc.replace_substring_regex
    if not pc.all(matches(cells, _ISO + _TIME)).as_py():
        for pattern, iso in {_NUMBERED: _AS_ISO[order], **_NAMED}.items():
            cells = replace(cells, rf"^{pattern}\b", iso, max_replacements=1)
        for number, month in enumerate(_MONTHS.split(), start=1):
            cells = replace(cells, rf"-(?:{month})[a-zç]*\.?-", f"-{number}-")
        cells = replace(replace(cells, r"^(69|[7-9]\d)-", r"19\1-"), r"^(\d\d)-", r"20\1-")
    noon = pc.match_substring(cells, "pm").fill_null(False)
    if not pc.all(matches(cells, r"\d{4}-\d\d-\d\d( [\d:.]+)?")).as_py():
        cells = replace(cells, r"[t :]\s*12(:[\d:.]+ ?[ap]m)", r" 0\1")
        cells = replace(cells, f"^{_ISO}{_TIME}$", r"\1-\2-\3 \4\6")
        cells = pc.utf8_rtrim(replace(cells, "utc|z", "Z"), " ")
    zones = pc.any(pc.match_substring_regex(cells, r" .*[-+Z]")).as_py()
    dates = pd.to_datetime(cells.to_pandas(), format="ISO8601", errors="coerce", utc=bool(zones))
    return dates + pd.to_timedelta(12 * np.asarray(noon), unit="h").as_unit(dates.dt.unit)
