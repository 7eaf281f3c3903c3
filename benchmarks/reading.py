"""Reading a large CSV file, beside pandas."""

import argparse
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv

from benchmarks.measure import Line, alone, check_agreement, within

ROWS, MOST = 1_000_000, 3


def _content() -> bytes:
    rng, rows = np.random.default_rng(0), np.arange(ROWS)
    columns = {
        "id": rows // 5,
        "visit": rows % 5,
        "arm": rng.choice(["control", "low", "high"], ROWS),
        "x": pa.array(rng.normal(size=ROWS).round(3), mask=rng.random(ROWS) < 0.01),
        "y": rng.normal(50, 10, ROWS).round(6),
        "count": rng.poisson(5, ROWS),
    }
    settings = pa.csv.WriteOptions(include_header=False, quoting_style="none")
    pa.csv.write_csv(pa.table(columns), sink := pa.BufferOutputStream(), settings)
    return ",".join(columns).encode() + b"\n" + bytes(sink.getvalue())


def _read(path: Path, marks: str | None) -> tuple[float, np.ndarray]:
    """By pandas, if it is told the delimiter and the decimal mark."""
    if marks is None:
        from pymcglm import read_table
    times = []
    for _ in range(3):
        frame, begun = None, time.process_time()
        frame = pd.read_csv(path, sep=marks[0], decimal=marks[1]) if marks else read_table(path)
        times.append(time.process_time() - begun)
    return min(times), np.array([frame[name].sum() for name in frame if name != "arm"])


def csv(options: argparse.Namespace) -> Iterator[Line]:
    content = _content()
    with tempfile.TemporaryDirectory() as folder:
        for marks, kind in {",.": "decimal points", ";,": "decimal commas"}.items():
            path = Path(folder, "data.csv")
            path.write_bytes(content.translate(bytes.maketrans(b",.", marks.encode())))
            (ours, sums), used = alone(_read, path, None)
            (theirs, expected), limit = alone(_read, path, marks)
            check_agreement("the sums", sums, expected, 1e-9 * np.abs(expected))
            work = f"a CSV of {ROWS:,} rows and 6 columns, {kind}"
            yield within(work, ours, "pandas.read_csv", theirs, MOST)
            yield Line(
                f"{work}: peak memory",
                f"{used / 1e6:,.0f} MB",
                f"pandas.read_csv, {limit / 1e6:,.0f} MB",
                f"{used / limit:.2g} of its memory",
                f"at most {MOST}",
                used <= MOST * limit,
            )
