"""A fit to Parquet files on a local Dask cluster."""

import tempfile
import time
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from benchmarks import workloads
from benchmarks.measure import Line, check_agreement, peak_bytes, seconds
from benchmarks.scale import answer, fit_exchangeable
from pymcglm.moments.estimator.batched import BatchedModel

_ROWS, _FILES, _WORKERS = 20_000_000, 80, 8


def _rows_held(dask_worker: Any) -> int:
    return sum(
        part.census.rows for part in dask_worker.data.values() if isinstance(part, BatchedModel)
    )


def dask(options: Namespace) -> Iterator[Line]:
    import dask.dataframe as dd
    from distributed import Client, LocalCluster

    each = _ROWS // _FILES
    with tempfile.TemporaryDirectory() as folder:
        for k in range(_FILES):
            part = workloads.poisson(each, 5, seed=k, first_group=k * each // 5)
            part.to_parquet(Path(folder) / f"{k:03}.parquet")
        table = part.memory_usage().sum() * _FILES
        local = {"host": "127.0.0.1", "dashboard_address": None, "silence_logs": 40}
        with (
            LocalCluster(n_workers=_WORKERS, threads_per_worker=1, **local) as cluster,
            Client(cluster) as client,
        ):
            begun = time.perf_counter()
            estimates, errors = answer(fit := fit_exchangeable(dd.read_parquet(folder)))
            elapsed, peak = time.perf_counter() - begun, max(client.run(peak_bytes).values())
            held = max(client.run(_rows_held).values())
            del fit  # the workers keep its rows until now
    check_agreement("the true slopes", estimates[1:6], workloads.SLOPES, 4 * errors[1:6])
    work = f"exchangeable Poisson, {_ROWS:,} rows of Parquet, {_WORKERS} Dask workers"
    yield Line(work, seconds(elapsed))
    yield Line(
        "the same: rows on the fullest worker", f"{held:,}", target="not all", met=0 < held < _ROWS
    )
    yield Line(
        "the same: the largest worker's peak memory",
        f"{peak / 1e6:,.0f} MB",
        f"the table, {table / 1e6:,.0f} MB",
    )
