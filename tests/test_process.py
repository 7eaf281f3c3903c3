"""The library leaves the process as it found it, also when its work overlaps in threads."""

import os
import subprocess
import sys
import threading
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import joblib
import numpy as np
import pytest

import pymcglm as pm
from pymcglm import _memory, _threads
from pymcglm._errors import warn
from pymcglm._quiet import held_warnings, quiet_reader
from pymcglm._repeat import repeat

PACKAGE = Path(pm.__file__).parent


def in_new_process(code):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([str(PACKAGE.parent), *sys.path])}
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr.decode()


def test_no_module_swaps_the_warning_filters():
    sources = {path.name: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    calls = ("catch_warnings(", "simplefilter(", "filterwarnings(", "seterr(")
    assert [name for name, text in sources.items() if any(call in text for call in calls)] == []


def test_draws_that_overlap_hide_no_other_warning_and_leave_no_filter():
    inside, before = threading.Barrier(3, timeout=20), list(warnings.filters)

    def draw(rng):
        inside.wait()
        inside.wait()
        warn("of a draw")  # an error in these tests, were it not held

    with ThreadPoolExecutor(2) as pool:
        runs = [pool.submit(repeat, draw, 1, 0) for _ in range(2)]
        inside.wait()
        try:
            with pytest.raises(pm.FitWarning, match="of the user"):
                warn("of the user")
        finally:
            inside.wait()
        assert [run.result() for run in runs] == [[None], [None]]
    assert warnings.filters == before


def test_a_failed_fit_still_warns_after_a_power_analysis_on_threads(trial):
    fit = pm.mcglm("level ~ x", trial)
    with joblib.parallel_config(backend="threading"):
        pm.power_analysis(fit, "x = 0", blocks=20, draws=80, n_jobs=4)
    with pytest.raises(pm.ConvergenceWarning):
        pm.mcglm("count ~ x", trial, link="log", variance="tweedie", power="estimate", max_iter=1)


def test_each_thread_collects_its_own_warnings():
    together = threading.Barrier(2, timeout=20)

    def collect(name):
        with held_warnings() as messages:
            together.wait()
            warn(name)
            together.wait()
        return messages

    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(collect, "ab")) == [["a"], ["b"]]


def test_a_reader_is_quiet_in_its_own_thread_only():
    warnings.simplefilter("error")
    before = list(warnings.filters)
    with quiet_reader(), ThreadPoolExecutor(1) as pool:
        warnings.warn("of the reader", stacklevel=1)
        assert isinstance(pool.submit(warnings.warn, "of another").exception(), UserWarning)
    assert warnings.filters == before


@pytest.fixture
def pools(monkeypatch):
    """No BLAS that can be controlled, until a test adds one; and 64 cores."""
    found = [], []
    monkeypatch.setattr(_threads, "_pools", lambda: found)
    monkeypatch.setattr(_threads, "serial_blas", _threads._SerialBlas())
    monkeypatch.setattr(os, "sched_getaffinity", lambda process: range(64), raising=False)
    for name in ("OMP_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        monkeypatch.delenv(name, raising=False)
    return found


def test_workers_have_the_callers_context(pools):
    def work(item):
        warn(item)
        return threading.current_thread() is threading.main_thread(), np.geterr()["divide"]

    with held_warnings() as messages, np.errstate(divide="ignore"):
        assert _threads.thread_map(work, "abc") == [(False, "ignore")] * 3
    assert sorted(messages) == ["a", "b", "c"]


@pytest.mark.parametrize(("asked", "threads"), [("1", 1), ("3,2", 3), ("", 8), ("0", 8), ("x", 8)])
def test_omp_num_threads_holds_without_a_blas_controller(pools, monkeypatch, asked, threads):
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    with _threads.serial_blas:
        assert _threads.serial_blas.allowed == threads


def test_a_limit_that_each_thread_has_is_set_and_restored_in_each(pools):
    class LikeMkl(threading.local):
        num_threads = 4

        def set_num_threads(self, count):
            self.num_threads = count

    pools[1].append(blas := LikeMkl())
    with ThreadPoolExecutor(1) as other:
        with _threads.serial_blas:
            assert _threads.thread_map(lambda _: blas.num_threads, "ab") == [1, 1]
            other.submit(_threads.serial_blas.__enter__).result()
        assert blas.num_threads == 4
        assert other.submit(lambda: blas.num_threads).result() == 1
        other.submit(_threads.serial_blas.__exit__).result()
        assert other.submit(lambda: blas.num_threads).result() == 4


OVERLAPPING_FITS = """
import csv, os, random, sys, tempfile, threading, warnings
from concurrent.futures import ThreadPoolExecutor
import joblib, matplotlib, numpy as np, scipy.sparse, scipy.special, threadpoolctl
import pymcglm as pm

def limits():
    return {p["num_threads"] for p in threadpoolctl.threadpool_info() if p["user_api"] == "blas"}

def state():
    return (list(warnings.filters), np.geterr(), random.getstate(), str(np.random.get_state()),
            dict(os.environ), csv.field_size_limit(), sys.getrecursionlimit(),
            dict(dict.items(matplotlib.rcParams)), "matplotlib.pyplot" in sys.modules)

def fit(entered, may_leave):
    def waiting(x):
        entered.set()
        assert may_leave.wait(20)
        return x
    return pm.mcglm("brood1 ~ waiting(conc)", data, functions={"waiting": waiting})

before, data = state(), pm.datasets.load("nitrofen")
with tempfile.TemporaryDirectory() as folder:
    pm.mcglm("brood1 ~ conc", data).report(folder + "/report.json")
assert state() == before
with threadpoolctl.threadpool_limits(2), ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
    allowed = limits()
    a_in, b_in, a_out = (threading.Event() for _ in range(3))
    first = a.submit(fit, a_in, b_in)
    a_in.wait(20)
    second = b.submit(fit, b_in, a_out)
    first.result()
    assert limits() <= {1}
    a_out.set()
    second.result()
    assert limits() == allowed
    # Our threads are still alive, and must not have kept the right to set the limit.
    with threadpoolctl.threadpool_limits(1):
        assert limits() <= {1}
"""


@pytest.mark.slow
def test_overlapping_fits_and_a_report_leave_no_trace():
    in_new_process(OVERLAPPING_FITS)


V1 = "memory.limit_in_bytes", "memory.usage_in_bytes"
V2 = "memory.max", "memory.current"


@pytest.mark.parametrize(
    ("membership", "folders", "room"),
    [
        ("0::/", {".": (V2, 1000, 900, "anon 900")}, 100),
        ("0::/", {".": (V2, 1000, 900, "file 700\nactive_file 200\ninactive_file 300")}, 600),
        ("0::/", {".": (V2, 1000, 1100, "")}, 0),
        ("0::/job/step", {"job": (V2, 1000, 700, ""), "job/step": (V2, "max", 5, "")}, 300),
        ("4:memory:/docker/a", {"memory": (V1, 1000, 900, "total_inactive_file 50")}, 150),
        ("4:cpu,memory:/a", {"memory": (V1, 2**63, 9, ""), "memory/a": (V1, 500, 100, "")}, 400),
    ],
)
def test_a_cgroup_leaves_its_limit_less_its_usage(tmp_path, monkeypatch, membership, folders, room):
    (tmp_path / "membership").write_text(membership)
    for name, (files, *contents) in folders.items():
        (tmp_path / name).mkdir(parents=True, exist_ok=True)
        for file, content in zip([*files, "memory.stat"], contents, strict=True):
            (tmp_path / name / file).write_text(f"{content}\n")
    monkeypatch.setattr(_memory, "_MEMBERSHIP", tmp_path / "membership")
    monkeypatch.setattr(_memory, "_CGROUPS", tmp_path)
    assert _memory.available_bytes() == room
