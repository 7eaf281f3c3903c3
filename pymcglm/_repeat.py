"""Repeat seeded work through joblib, with the same results for any number of workers."""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from pymcglm._errors import InputError, check_count
from pymcglm._quiet import held_warnings
from pymcglm._threads import one_thread
from pymcglm.display.progress import counting_bar

T = TypeVar("T")
_DRAWS_PER_TASK = 20


def repeat(
    draw: Callable[[np.random.Generator], T],
    count: int,
    seed: Any,
    n_jobs: int | None = None,
    progress: bool | None = None,
) -> list[T]:
    """Each draw has its own random stream. `joblib.parallel_config` chooses where they run."""
    import joblib

    count = check_count("draws", count)
    if n_jobs == 0:
        raise InputError(
            "n_jobs cannot be 0. Give a number of workers, or -1 for one on each core."
        )
    seeds = _spawned(seed, count)
    tasks = [seeds[start : start + _DRAWS_PER_TASK] for start in range(0, count, _DRAWS_PER_TASK)]
    results: list[T] = []
    with counting_bar(count, progress) as advance:
        pool = joblib.Parallel(n_jobs, return_as="generator")
        for part in pool(joblib.delayed(_run)(draw, task) for task in tasks):
            results += part
            advance(len(part))
    return results


def _spawned(seed: Any, count: int) -> list[np.random.SeedSequence]:
    try:
        return np.random.SeedSequence(seed).spawn(count)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a whole number of at least 0, not {seed!r}.") from None


def _run(draw: Callable[[np.random.Generator], T], seeds: Sequence[Any]) -> list[T]:
    # One thread, so that the order of every sum, and so its rounding, is the same everywhere.
    with one_thread(), held_warnings():  # a draw reports failure in its result
        return [draw(np.random.default_rng(seed)) for seed in seeds]
