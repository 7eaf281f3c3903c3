"""Timing, memory, and the rows of the table."""

import multiprocessing
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Line:
    work: str
    ours: str
    peer: str = ""
    ratio: str = ""
    target: str = ""
    met: bool | None = None


def not_run(work: str, why: str) -> Line:
    return Line(work, f"not run: {why}")


def seconds(value: float) -> str:
    return f"{value:.3g} s" if value >= 1 else f"{1000 * value:.3g} ms"


def faster(work: str, ours: float, peer: str, theirs: float, least: float | None) -> Line:
    ratio, target = theirs / ours, f"at least {least:g}" if least else ""
    met = ratio >= least if least else None
    return Line(
        work,
        seconds(ours),
        f"{peer}, {seconds(theirs)}",
        f"{ratio:,.{int(ratio < 10)}f} times as fast",
        target,
        met,
    )


def within(work: str, ours: float, peer: str, theirs: float, most: float) -> Line:
    ratio = ours / theirs
    return Line(
        work,
        seconds(ours),
        f"{peer}, {seconds(theirs)}",
        f"{ratio:.2g} of its time",
        f"at most {most:g}",
        ratio <= most,
    )


def under(work: str, used: float, limit: float) -> Line:
    return Line(
        f"{work}: peak memory",
        f"{used / 1e6:,.0f} MB",
        target=f"under {limit / 1e6:,.0f} MB",
        met=used < limit,
    )


def timed(work: Callable[[], Any], budget: float = 3.0) -> tuple[float, Any]:
    """The shortest of up to 200 runs that start within the budget, in seconds; and a result."""
    times: list[float] = []
    while sum(times) < budget and len(times) < 200:
        result = None  # the last result must not count towards this run's memory
        begun = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - begun)
    return min(times), result


def check_agreement(what: str, ours: Any, theirs: Any, allowed: Any) -> None:
    if not (np.abs(np.asarray(ours) - np.asarray(theirs)) <= np.asarray(allowed)).all():
        raise SystemExit(f"The answers differ in {what}:\n{np.asarray(ours)}\n{np.asarray(theirs)}")


def peak_bytes() -> float:
    """Of this whole process, with its libraries and data."""
    if sys.platform == "linux":  # ru_maxrss would carry over the parent's peak
        return 1024.0 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def _with_peak(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    return function(*arguments), peak_bytes()


def alone(function: Callable[..., Any], *arguments: Any) -> tuple[Any, float]:
    """A result and its peak memory, from a new process."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(_with_peak, function, *arguments).result()
