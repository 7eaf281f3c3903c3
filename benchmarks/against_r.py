"""Beside R's mcglm and geepack."""

import functools
from argparse import Namespace
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks import workloads
from benchmarks.measure import Line, check_agreement, faster, not_run, timed
from benchmarks.scale import Answer, answer, exchangeable
from pymcglm.rcompat.bridge import MissingR, RSession
from validation import our_mcglm
from validation.live import start_r
from validation.saved import read_cases, read_data

Benchmark = Callable[[Namespace], Iterator[Line]]


def r_session(package: str) -> RSession:
    session = start_r((Path(__file__).parent / "r_side.R").read_text(encoding="utf-8"))
    session.require(package)
    return session


def needs_r(work: str) -> Callable[[Benchmark], Benchmark]:
    """Without R, or one of its packages, the work is listed as not run."""

    def decorate(benchmark: Benchmark) -> Benchmark:
        @functools.wraps(benchmark)
        def run(options: Namespace) -> Iterator[Line]:
            try:
                yield from benchmark(options)
            except MissingR as error:
                yield not_run(work, str(error))

        return run

    return decorate


@needs_r("saved fits")
def reference(options: Namespace) -> Iterator[Line]:
    """Both sides build their matrices and fit with no start and no control."""
    session = r_session("mcglm")
    cases, times = read_cases(options.reference, "mcglm"), {}
    for name, case in cases.items():
        data, call = read_data(options.reference, case["data"]), case["call"]
        theirs = session.call("time_mcglm", data, call)
        if "error" in theirs:
            continue
        ours, (estimates, errors) = timed(functools.partial(_ours, call, data))
        # R's default tolerance is 1e-4, on the last step and not on the distance left.
        allowed = np.maximum(0.01 * np.nan_to_num(errors), 2e-3)
        check_agreement(name, estimates, theirs["estimates"], allowed)
        times[name] = ours, theirs["seconds"]
    if not times:
        yield not_run("saved fits", f"R finished none of those in {options.reference}")
        return
    if "ahs_five_counts" in times:
        ours, theirs = times["ahs_five_counts"]
        yield faster("ahs_five_counts", ours, "R mcglm", theirs, 300)
    ours, theirs = np.exp(np.log(list(times.values())).mean(axis=0))
    work = f"the {len(times)} of {len(cases)} saved fits that R's defaults finish: geometric mean"
    yield faster(work, ours, "R mcglm", theirs, 20)
    worst = min(times, key=lambda name: times[name][1] / times[name][0])
    yield faster(f"the closest of those, {worst}", times[worst][0], "R mcglm", times[worst][1], 1)


def _ours(call: dict[str, Any], data: pd.DataFrame) -> Answer:
    return answer(our_mcglm.fit_call(call, data, with_controls=False))


@needs_r("beside geepack")
def geepack(options: Namespace) -> Iterator[Line]:
    work, session = "exchangeable Poisson, 200,000 rows", r_session("geepack")
    data = workloads.poisson(200_000, 5)
    ours, (estimates, errors) = timed(lambda: exchangeable(data))
    theirs = session.call("by_geepack", data, f"y ~ {workloads.RIGHT}", 1e-4)
    check_agreement("geepack", estimates[:6], theirs["estimates"], 0.01 * errors[:6])
    yield faster(work, ours, "geepack", theirs["seconds"], 8)
