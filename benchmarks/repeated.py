"""Covariances over visits, and missing responses."""

import io
import json
import subprocess
import sys
import tarfile
import tempfile
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import pymcglm as pm
from benchmarks import workloads
from benchmarks.against_r import needs_r, r_session
from benchmarks.measure import Line, check_agreement, faster, not_run, seconds, timed, within
from benchmarks.scale import answer

_EARLIER = "4055dff"
_GLS_LIMIT = 120
_UNSTRUCTURED = """
import json, sys, time, pandas, pymcglm as pm
data, times = pandas.read_csv(sys.stdin), []
structure = pm.Heteroscedastic("~ 0 + factor(t)") + pm.Unstructured("g", "t")
while sum(times) < 3:
    begun = time.perf_counter()
    fit = pm.mcglm(sys.argv[1], data, structure=structure)
    errors = fit.bse
    times.append(time.perf_counter() - begun)
assert fit.converged
print(json.dumps([min(times), list(fit.params), list(errors)]))
"""


def _unstructured_in(folder: Path | str, formula: str, data: pd.DataFrame) -> list:
    """By the package in that folder."""
    command, given = [sys.executable, "-c", _UNSTRUCTURED, formula], data.to_csv(index=False)
    return json.loads(subprocess.check_output(command, input=given, text=True, cwd=folder))


@needs_r("unstructured")
def unstructured(options: Namespace) -> Iterator[Line]:
    session, root = r_session("nlme"), Path(__file__).parent.parent
    earlier = subprocess.run(["git", "archive", _EARLIER, "pymcglm"], cwd=root, capture_output=True)
    if earlier.returncode:
        yield not_run("unstructured", f"this clone lacks the commit {_EARLIER}")
        return
    milk = pd.DataFrame(session.call("package_table", "nlme", "Milk"))
    milk = milk.rename(columns={"Cow": "g", "Time": "t"}).astype({"g": int, "t": int})
    cases = [
        ("Milk, 19 occasions", "protein ~ factor(Diet) + t", milk, 10),
        (
            "1,000 subjects by 10 visits, with dropout",
            "y ~ arm * t",
            workloads.visits(1000, 0.05),
            5,
        ),
    ]
    with tempfile.TemporaryDirectory() as folder:
        with tarfile.open(fileobj=io.BytesIO(earlier.stdout)) as archive:
            archive.extractall(folder, filter="data")
        for name, formula, data, least in cases:
            ours, estimates, errors = _unstructured_in(root, formula, data)
            before, expected, _ = _unstructured_in(folder, formula, data)
            check_agreement(name, estimates, expected, 1e-5 * np.array(errors))
            yield faster(work := f"unstructured: {name}", ours, f"commit {_EARLIER}", before, least)
            if "error" in (theirs := session.call("time_gls", data, formula, _GLS_LIMIT)):
                yield Line(work, seconds(ours), f"gls, given {_GLS_LIMIT} s: {theirs['error']}")
                continue
            betas = slice(len(theirs["estimates"]))
            check_agreement(
                name, estimates[betas], theirs["estimates"], 0.01 * np.array(errors[betas])
            )
            yield faster(work, ours, "gls", theirs["seconds"], None)


def serial(options: Namespace) -> Iterator[Line]:
    data = workloads.visits(100_000, 0)
    ours, (estimates, errors) = timed(
        lambda: answer(pm.mcglm("y ~ arm * t", data, structure=pm.AR1("g", "t")))
    )
    check_agreement("AR1", estimates, [0, -0.1, 0, 0.1, 1, 0.6], 4 * errors)  # the truth
    plain = timed(lambda: answer(pm.mcglm("y ~ arm * t + (1 | g)", data)))[0]
    yield within("AR1, 100,000 subjects of 10 rows", ours, "exchangeable", plain, 3)


def missing(options: Namespace) -> Iterator[Line]:
    formula = f"cbind(y0, y1, y2, y3, y4) ~ {workloads.RIGHT}"
    gappy, whole = (workloads.five_responses(100_000, share) for share in (0.2, 0))
    ours, (estimates, errors) = timed(lambda: answer(pm.mcglm(formula, gappy, missing="available")))
    complete, (expected, _) = timed(lambda: answer(pm.mcglm(formula, whole)))
    check_agreement("missing cells", estimates, expected, 2 * errors)
    yield within("20% of 5 responses missing, 100,000 rows", ours, "the complete fit", complete, 5)
