"""Beside statsmodels, the PyPI package mcglm, and the import of our dependencies."""

import functools
import json
import os
import subprocess
import sys
from argparse import Namespace
from collections.abc import Iterator

import numpy as np
import pandas as pd
import statsmodels.api as sm
import statsmodels.formula.api as smf

from benchmarks import scale, workloads
from benchmarks.measure import Line, alone, check_agreement, faster, not_run, timed, under, within
from benchmarks.workloads import RIGHT

# That package needs an old scipy, so it runs in a Python of its own.
_PYPI_MCGLM = """
import functools
import json, sys, time, pandas, mcglm
data = pandas.read_csv(sys.stdin).astype({"g": str})
begun = time.perf_counter()
z = [mcglm.mc_id(data), *mcglm.mc_mixed(formula="~ 0 + g", data=data)]
x = data.filter(like="x").assign(one=1.0).iloc[:, [-1, 0, 1, 2, 3, 4]]
fit = mcglm.MCGLM(endog=data["y"], exog=x, z=z, link="log", variance="tweedie").fit()
print(json.dumps([time.perf_counter() - begun, list(fit._regression[0])]))
"""


def _glm(data: pd.DataFrame, response: str = "y") -> tuple[np.ndarray, np.ndarray]:
    fit = smf.glm(f"{response} ~ {RIGHT}", data, family=sm.families.Poisson()).fit()
    return fit.params.to_numpy(), fit.bse.to_numpy()


def gee(options: Namespace) -> Iterator[Line]:
    data = workloads.poisson(200_000, 5)

    def peer() -> tuple[pd.Series, pd.Series]:
        model = smf.gee(
            f"y ~ {RIGHT}",
            "g",
            data,
            family=sm.families.Poisson(),
            cov_struct=sm.cov_struct.Exchangeable(),
        )
        return (fit := model.fit()).params, fit.bse

    ours, (estimates, errors) = timed(lambda: scale.exchangeable(data))
    theirs, (expected, _) = timed(peer)
    check_agreement("GEE", estimates[:6], expected, 0.01 * errors[:6])
    yield faster("exchangeable Poisson, 200,000 rows", ours, "statsmodels GEE", theirs, 30)


def glm(options: Namespace) -> Iterator[Line]:
    (ours, (estimates, errors)), memory = alone(scale.time_exchangeable, 1_000_000, 5)
    data = workloads.poisson(1_000_000, 5)
    theirs, (expected, _) = timed(lambda: _glm(data))
    check_agreement("GLM", estimates[:6], expected, 3 * errors[:6])  # another estimator of beta
    work = "exchangeable Poisson, 1,000,000 rows"
    yield within(work, ours, "statsmodels GLM", theirs, 1.5)
    yield under(work, memory, 1e9)


def responses(options: Namespace) -> Iterator[Line]:
    for count, rows, most in ((50, 2000, 20), (100, 300, 10)):
        (ours, (estimates, errors)), memory = alone(scale.time_many_responses, rows, count)
        data, betas = workloads.many_responses(rows, count), slice(6 * count)
        theirs, fits = timed(functools.partial(_glms, data, count))
        # The correlations move each coefficient a little, and more with few rows for each response.
        allowed = errors[betas] * (1 if rows > 10 * count else 3)
        check_agreement(f"{count} GLMs", estimates[betas], np.concatenate(fits), allowed)
        work = f"{count} responses, {rows:,} rows, with the MANOVA"
        yield within(work, ours, f"{count} statsmodels GLMs", theirs, most)
        yield under(f"{count} responses", memory, 2e9)


def _glms(data: pd.DataFrame, count: int) -> list[np.ndarray]:
    return [_glm(data, f"y{r}")[0] for r in range(count)]


def pypi(options: Namespace) -> Iterator[Line]:
    work, data = "exchangeable Poisson, 2,000 rows", workloads.poisson(2000, 5)
    if not options.pypi_python:
        yield not_run(work, "give --pypi-python")
        return
    command = [options.pypi_python, "-c", _PYPI_MCGLM]
    output = subprocess.check_output(command, input=data.to_csv(index=False), text=True)
    theirs, expected = json.loads(output.splitlines()[-1])
    ours, (estimates, errors) = timed(lambda: scale.exchangeable(data))
    check_agreement("PyPI's mcglm", estimates[:6], expected[:6], 0.05 * errors[:6])
    yield faster(work, ours, "PyPI mcglm", theirs, None)


def imports(options: Namespace) -> Iterator[Line]:
    cached = os.environ | {"PYTHONDONTWRITEBYTECODE": ""}  # as in an installed package

    def cost(code: str) -> float:
        return timed(lambda: subprocess.check_call([sys.executable, "-c", code], env=cached), 0.1)[
            0
        ]

    libraries = "import numpy, pandas, scipy.linalg, scipy.sparse, scipy.special, formulaic"
    # By turns, so that a slow spell of the machine falls on both.
    turns = [(cost("from pymcglm import mcglm"), cost(libraries)) for _ in range(20)]
    ours, theirs = np.min(turns, axis=0)
    yield within(
        "from pymcglm import mcglm",
        ours,
        "numpy, pandas, scipy and formulaic",
        theirs,
        1.3,
    )
