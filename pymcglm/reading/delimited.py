"""Text files: their delimiter, and their cells."""

import contextlib
import csv
import functools
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterable, Iterator

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv

from pymcglm._errors import InputError
from pymcglm.reading.cells import TOP, Sheet, Text, has_only, looks_numeric, matches
from pymcglm.reading.encodings import as_array, as_utf8
from pymcglm.reading.packed import check_cells

# In order of preference: a comma may be a decimal mark, and a space part of a name.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SPELT = {"tab": "\t", "\\t": "\t", "space": " "}
# As read.table splits a line: a comment, a quoted cell, a bare cell, or a quote left open.
_SPACED = re.compile(
    r"""(?:^#[A-Za-z]+[ :]|#(?![^\s#])).*|"((?:\\"(?=.*")|""|[^"])*)"(?!\S)"""
    r"""|'([^'\n]*)'(?!\S)|([^\s"]\S*)|(")"""
)


def read_delimited(content: bytes, encoding: str | None, delimiter: str | None) -> Sheet:
    content, encoding = as_utf8(content, encoding)
    if hint := re.match(rb'"?sep=([ -~\t])"?[^\r\n\w]*(?=[\r\n])', content):  # Excel's
        content, delimiter = content[hint.end() :], delimiter or hint[1].decode()
    if re.match(rb"\s*<(\?xml|!doctype|html|table)", content, re.IGNORECASE):
        raise InputError("It is a web page or XML. Open it in a spreadsheet, and save it as CSV.")
    mark = _find_delimiter(content) if delimiter is None else _SPELT.get(delimiter, delimiter)
    if len(mark) != 1 or mark in '"\r\n':
        raise InputError(f"The delimiter must be one character, or 'tab', not {mark!r}.")
    name = _DELIMITERS.get(mark, repr(mark))
    return Sheet(
        _columns(content, mark),
        lambda: (line for line, _ in _rows(content, mark)),
        "line",
        [f"Read as {encoding} text, separated by {name}."],
        mark,
        re.split(rb"[\r\n]", content[-100_000:].rstrip())[-1].startswith(b'"'),
    )


def _columns(content: bytes, delimiter: str) -> list[Text]:
    """The top may hold titles. Arrow reads the rest if that is regular, and `csv` if it is not."""
    rows = _rows(content, delimiter)
    if not (top := list(itertools.islice(rows, TOP))):
        return []
    if len(content) > 50_000_000:  # a smaller file is within the limits
        check_cells(content.count(b"\n") or content.count(b"\r"), len(top[-1][1]))
    if len(top) == TOP and (rest := _by_arrow(content, delimiter, top[-1][0], len(top[-1][1]))):
        return _stacked([_batch(top[:-1]), rest])
    batches = iter(lambda: list(itertools.islice(rows, 10_000)), [])
    return _stacked(map(_batch, itertools.chain([top], batches)))


def _batch(rows: list[tuple[int, list[str]]]) -> list[Text]:
    cells = itertools.zip_longest(*(row for _, row in rows))
    return [pa.chunked_array([column], pa.string()) for column in cells]


def _stacked(batches: Iterable[list[Text]]) -> list[Text]:
    parts = list(batches)
    check_cells(sum(len(part[0]) for part in parts), width := max(map(len, parts)))
    for part in parts:
        part += [pa.chunked_array([pa.nulls(len(part[0]), pa.string())])] * (width - len(part))
    chunks = ([chunk for part in parts for chunk in part[k].chunks] for k in range(width))
    return [pa.chunked_array(own, pa.string()) for own in chunks]


def _by_arrow(content: bytes, delimiter: str, line: int, width: int) -> list[Text] | None:
    ends = re.finditer(rb"\r\n?|\n", content)
    rest = pa.py_buffer(content)[next(itertools.islice(ends, line - 2, None)).end() :]
    mark, quotes = f"\\x{{{ord(delimiter):x}}}", b'"' in content
    cell = rf'"(?:[^"]|"")*"|[^"{mark}\r\n]*'
    if delimiter == " ":
        cell = r"""\"[^"\\]*"|[^"'#\s]\S*"""
    if quotes or delimiter == " ":  # Arrow would let a quote that is left open swallow rows
        regular = rf"(?:{cell})(?:(?:{mark}|[\r\n]+)(?:{cell}))*[\r\n]*"
        if matches(as_array(rest), regular).false_count:
            return None
    names = list(map(str, range(width)))
    try:
        columns = pa.csv.read_csv(
            pa.BufferReader(rest),
            pa.csv.ReadOptions(use_threads=False, column_names=names),
            pa.csv.ParseOptions(delimiter=delimiter, newlines_in_values=quotes),
            pa.csv.ConvertOptions(check_utf8=False, column_types=dict.fromkeys(names, pa.string())),
        ).columns
    except ValueError:  # rows of unequal length, or a delimiter that is not ASCII
        return None
    columns = [c if has_only(c, "!", "~") else pc.utf8_trim_whitespace(c) for c in columns]
    if any(pc.min(pc.binary_length(column)).as_py() for column in columns):
        return columns
    filled = functools.reduce(pc.or_, (pc.binary_length(c).cast(pa.bool_()) for c in columns))
    return [column.filter(filled) for column in columns]


def _rows(content: bytes, delimiter: str) -> Iterator[tuple[int, list[str]]]:
    """Those that are not blank, and the line on which each starts."""
    lines = io.TextIOWrapper(io.BytesIO(content), "utf-8", "replace")
    padded = re.compile(rf'" +(?={re.escape(delimiter)}|$)')
    unpadded = (padded.sub('"', line) if '" ' in line else line for line in lines)
    reader, line = csv.reader(unpadded, delimiter=delimiter, skipinitialspace=True, strict=True), 1
    rows = _spaced(lines) if delimiter == " " else ((reader.line_num, row) for row in reader)
    try:
        for last, row in rows:
            if any(cells := list(map(str.strip, row))):
                yield line, cells
            line = last + 1
    except csv.Error as error:
        raise InputError(
            f"From line {line}, the quotes do not pair up ({error}). Inside quotes, write a "
            'quote twice: "5"" pot".'
        ) from None


def _spaced(lines: Iterable[str]) -> Iterator[tuple[int, list[str]]]:
    text = ""
    for number, line in enumerate(lines, start=1):
        found = list(_SPACED.finditer(text := text + line))
        if not any(each[4] for each in found):
            cells = (each[each.lastindex] for each in found if each.lastindex)
            yield number, [cell.replace('\\"', '"').replace('""', '"') for cell in cells]
            text = ""
        elif text.count("\n") > TOP:
            break
    if text:
        raise csv.Error("one is left open")


def _find_delimiter(content: bytes) -> str:
    """The one that gives the most rows of one width, a row of names among them."""
    top: dict[str, list[list[str]]] = {delimiter: [] for delimiter in _DELIMITERS}
    for delimiter, rows in top.items():
        # Quotes that do not pair up count against a delimiter.
        with contextlib.suppress(InputError):
            for _, row in itertools.islice(_rows(content[:2_000_000], delimiter), TOP):
                rows.append(row)

    def score(delimiter: str) -> tuple[bool, int]:
        rows = top[delimiter]
        width, count = Counter(map(len, rows[::-1])).most_common(1)[0] if rows else (0, 0)
        # One name fewer is R's way, but a lone name with two cells below is a decimal comma.
        widths = [width, width - 1] if width > 2 or delimiter != "," else [width]
        named = any(len(row) in widths and not any(map(looks_numeric, row)) for row in rows)
        return (named, count) if width > 1 else (False, 0)

    best = max("\t;|,", key=score)
    (named, count), spaces, spaced = score(best), score(" "), top[" "]
    numeric = any(looks_numeric(cell) for row in spaced[1:] for cell in row)
    if spaces[0] and (numeric or spaces[1] == len(spaced) or content.startswith(b'"')):
        # Numbers side by side in what would be one cell, or decimal commas, speak for spaces.
        parts = [cell.split() for row in top[best][1:] for cell in row if " " in cell]
        crowded = best == "\t" and any(all(map(looks_numeric, each)) for each in parts)
        rival = any(best in cell and not looks_numeric(cell) for row in spaced for cell in row)
        # Between single tabs, one name too few is the way of R, even if a name has a space.
        row_names = named and best == "\t" and not re.search(rb"  |\t\t", content[:1000])
        row_names = row_names and len(top[best][0]) < len(top[best][-1])
        if not named or (not rival and spaces[1] + crowded > count + row_names):
            return " "
    lone = best == "," and re.match(rb"\s*[^,\r\n]*[\r\n]+\s*-?\d+(,\d+)?\s*[\r\n]", content)
    return best if named or (count and not lone) else ";"
