"""Bytes as text."""

import codecs
import contextlib
import re
import unicodedata
from typing import Any

import numpy as np
import pyarrow as pa

from pymcglm._errors import InputError, warn
from pymcglm.reading.cells import option

_MARKS = [
    (codecs.BOM_UTF32_LE, "UTF-32"),
    (codecs.BOM_UTF32_BE, "UTF-32"),
    (codecs.BOM_UTF16_LE, "UTF-16"),
    (codecs.BOM_UTF16_BE, "UTF-16"),
    (codecs.BOM_UTF8, "UTF-8"),
]


def decoded(content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and its encoding."""
    encoding = encoding or _find_encoding(content)
    return _decode(content, encoding), encoding


def as_utf8(content: bytes, encoding: str | None) -> tuple[bytes, str]:
    """As `decoded`, but without copies of a large file that is plain Latin text already."""
    own = content.removeprefix(codecs.BOM_UTF8)
    if own and not encoding and b"\0" not in own and not own.endswith(b"\x1a"):
        top = np.frombuffer(own, np.uint8).max()
        if top < 0xCC and (top < 0x80 or b"\xc2" not in own or b"\xc2\xa0" not in own):
            with contextlib.suppress(pa.ArrowInvalid):
                as_array(pa.py_buffer(own)).cast(pa.large_string())
                return own, "UTF-8"
    text, encoding = decoded(content, encoding)
    return text.encode(errors="replace"), encoding


def as_array(content: Any) -> Any:
    """An Arrow buffer as the one element of an array."""
    bounds = pa.py_buffer(np.array([0, content.size], np.int64))
    return pa.Array.from_buffers(pa.large_binary(), 1, [None, bounds, content])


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
        if re.search(rb"[\x80-\xff]{4}", content):
            warn(
                "The file is not UTF-8, and was read as Windows-1252, but its text does not look "
                f"Western. Name its encoding, as in {option('encoding', 'gbk')}."
            )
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
        raise InputError("It is not text, nor another kind of file that we read. Save it as CSV.")
    return plain(text)


def plain(text: str) -> str:
    """Without the differences that cannot be seen."""
    if text.isascii():
        return text
    visible = text.replace("\ufeff", "").replace("\u200b", "").replace("\xa0", " ")
    return unicodedata.normalize("NFC", visible)
