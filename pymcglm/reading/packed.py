"""Compressed files, and the limits on what a file may hold."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from typing import Any

from pymcglm._errors import InputError
from pymcglm._memory import check_memory

MOST_BYTES, MOST_CELLS, MOST_COLUMNS = 2_000_000_000, 250_000_000, 100_000
ADVICE = "Save only the rows and columns that you need, or use Dask."
_OPENERS: dict[bytes, Any] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh\d1AY": bz2.open,
    rb"\xfd7zXZ": lzma.open,
}


def check_bytes(size: int) -> None:
    if size > MOST_BYTES:
        raise InputError(
            f"It unpacks to {size / 1e6:,.0f} MB or more, and the limit is "
            f"{MOST_BYTES / 1e6:,.0f} MB. {ADVICE}"
        )
    check_memory(2 * size, f"Unpacked to {size / 1e6:,.0f} MB or more, it", ADVICE)


def check_cells(rows: int, columns: int, most: int = MOST_CELLS) -> None:
    size = f"{rows:,} rows of {columns:,} columns"
    if rows * columns > most or columns > MOST_COLUMNS:
        raise InputError(
            f"It has {size}, and the limits are {most:,} cells and {MOST_COLUMNS:,} columns. "
            f"Delete any stray cell far from the table. {ADVICE}"
        )
    check_memory(32 * rows * columns, f"With {size}, it", ADVICE)


def unpacked(content: bytes) -> bytes:
    """Undo gzip, bzip2, xz, or a zip archive of one file."""
    if content.startswith(b"PK\x03\x04"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        check_bytes(sum(each.file_size for each in archive.infolist()))
        names = [name for name in archive.namelist() if not re.search("/$|^__MACOSX", name)]
        return archive.read(names[0]) if len(names) == 1 else content
    for mark, opener in _OPENERS.items():
        if re.match(mark, content):
            stream, whole = opener(io.BytesIO(content)), io.BytesIO()
            while whole.write(stream.read(1 << 24)):
                check_bytes(whole.tell())
            return whole.getvalue()
    return content
