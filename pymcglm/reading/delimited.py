"""Text files: their encoding, their delimiter, and their cells."""

import codecs
import csv
import io
import itertools
import re
import unicodedata
from collections import Counter
from collections.abc import Iterator

from pymcglm._errors import InputError
from pymcglm.reading.cells import Sheet, looks_numeric, option

# In order of preference: a comma may be a decimal mark, and a space part of a name.
_DELIMITERS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SPELT = {"tab": "\t", "\\t": "\t", "space": " "}
_MARKS = [
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
]


def read_delimited(content: bytes, encoding: str | None, delimiter: str | None) -> Sheet:
    text, encoding = decoded(content, encoding)
    if hint := re.match(r'"?sep=(.)"?[^\S\r\n]*(?=[\r\n])', text):  # Excel's
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    delimiter = _find_delimiter(text) if delimiter is None else _SPELT.get(delimiter, delimiter)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise InputError(f"The delimiter must be one character, or 'tab', not {delimiter!r}.")
    numbered = list(_rows(text, delimiter, strict=True))
    last_line = text.rstrip().rpartition("\n")[2]
    return Sheet(
        [row for _, row in numbered],
        [line for line, _ in numbered],
        "line",
        [f"Read as {encoding} text, separated by {_DELIMITERS.get(delimiter, repr(delimiter))}."],
        delimiter,
        last_line.startswith('"'),
    )


def decoded(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and its encoding."""
    encoding = encoding or _find_encoding(content)
    return _decode(content, encoding), encoding


def _find_encoding(content: bytes) -> str:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    even, odd = (content[k:4000:2].count(0) for k in (0, 1))
    if max(even, odd) > 0.3 * len(content[:4000]):
        return "UTF-16-LE" if odd > even else "UTF-16-BE"
    try:
        content.decode("utf-8")
    except UnicodeDecodeError as error:
        # Two encodings would split one level into two.
        if re.search(rb"[\xc2\xc3][\x80-\xbf]", content):
            line = content.count(b"\n", 0, error.start) + 1
            raise InputError(
                f"It is partly UTF-8, but line {line} is not. Save it again in one encoding, or "
                f"use {option('encoding', 'cp1252')}."
            ) from None
        return "Windows-1252"
    return "UTF-8"


def _decode(content: bytes, encoding: str) -> str:
    try:
        text = content.decode(encoding)
    except LookupError:
        raise InputError(f"Unknown encoding {encoding!r}. Try 'utf-8' or 'cp1252'.") from None
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(
            f"Line {line} is not {encoding} text. Name its encoding, as in "
            f"{option('encoding', 'cp850')}."
        ) from None
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise InputError("It is not text, nor a workbook, Parquet or R data. Save it as CSV.")
    if text.isascii():
        return text
    return unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", text).replace("\xa0", " "))


def _rows(text: str, delimiter: str, strict: bool) -> Iterator[tuple[int, list[str]]]:
    if delimiter != " ":  # a padded cell may have spaces after its closing quote
        text = (
            re.sub(rf'" +(?={re.escape(delimiter)}|\r|\n|$)', '"', text) if '" ' in text else text
        )
    lines = io.StringIO(text, newline=None)
    source = (line.strip(" \n") + "\n" for line in lines) if delimiter == " " else lines
    reader, line = csv.reader(source, delimiter=delimiter, skipinitialspace=True, strict=strict), 1
    try:
        for row in reader:
            if any(cells := list(map(str.strip, row))):
                yield line, cells
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise InputError(
                f"From line {line}, the quotes do not pair up ({error}). Inside quotes, write a "
                'quote twice: "5"" pot".'
            ) from None


def _find_delimiter(text: str) -> str:
    """The one that gives the most rows of one width, a row of names among them."""

    def score(delimiter: str) -> tuple[bool, int]:
        rows = [row for _, row in itertools.islice(_rows(text[:1_000_000], delimiter, False), 200)]
        width, count = Counter(map(len, rows[::-1])).most_common(1)[0] if rows else (0, 0)
        # One name fewer is R's way, but a lone name with two cells below is a decimal comma.
        widths = [width, width - 1] if width > 2 or delimiter != "," else [width]
        named = any(len(row) in widths and not any(map(looks_numeric, row)) for row in rows)
        return (named, count) if width > 1 else (False, 0)

    scores = {delimiter: score(delimiter) for delimiter in _DELIMITERS}
    spaces = scores.pop(" ")
    best = max(scores, key=scores.__getitem__)
    if scores[best][0]:
        return best
    if spaces[0] and re.search(r"[\d\"] +[-\d\"]", text[:100_000]):
        return " "
    lone = best == "," and re.match(r"\s*[^,\r\n]*[\r\n]+\s*-?\d+(,\d+)?\s*[\r\n]", text)
    return best if scores[best][1] and not lone else ";"
