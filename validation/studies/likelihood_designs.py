"""Likelihood models with known parameters."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm import LikelihoodResult
from pymcglm.likelihood.solver.fit import fit_bound

CENSORINGS = ("complete", "type I", "type II")


@dataclass(frozen=True)
class Truth:
    shell: pm.LikelihoodResult  # only its design is used
    values: np.ndarray
    null: dict[str, float]

    @property
    def theta(self) -> np.ndarray:
        return np.linalg.solve(self.shell._bound.transform, self.values)

    def refit(self, rng: np.random.Generator) -> pm.LikelihoodResult | None:
        """Draw, and fit from the package's own start; None if that fails."""
        problem = self.shell._bound
        drawn = replace(problem, model=problem.model.simulated(self.theta, rng))
        try:
            fit = LikelihoodResult(self.shell._statement, *fit_bound(drawn))
        except pm.InputError:
            return None
        return fit if fit.converged else None


def _truth(shell: pm.LikelihoodResult, values: list[float], tested: list[str]) -> Truth:
    by_name = dict(zip(shell.params.index, values, strict=True))
    return Truth(shell, np.array(values, float), {name: by_name[name] for name in tested})


def aubin(rows: int, power: float | None) -> Truth:
    """Aubin and Cordeiro (1997), section 5, where phi = (3 + w1 + 0 w2)^(2 power).

    That phi can reach zero at a corner of the design, so many samples have no maximum. With no
    power, a log link spans the same range of phi as a power of 1, and cannot reach zero.
    """
    rng = np.random.default_rng(rows)
    columns = {f"x{k}": rng.uniform(0, 20, rows) for k in (1, 2, 3)}
    columns |= {f"w{k}": rng.uniform(0, 5, rows) for k in (1, 2)}
    data = pd.DataFrame(columns).assign(y=rng.normal(size=rows))
    link, gamma = (0.5 / power, [3, 1, 0]) if power else ("log", [2.2, 0.39, 0])
    shell = pm.symmetric("y ~ x1 + x2 + x3", data, dispersion="~ w1 + w2", dispersion_link=link)
    return _truth(shell, [5, 2, 2, 3, *gamma], ["x1", "x2", "phi:w2"])


def saturation(rows: int, family: Any) -> Truth:
    """A Michaelis-Menten curve, whose dispersion is tested too."""
    conc, rng = np.geomspace(0.02, 1.1, rows), np.random.default_rng(rows)
    data = {"conc": conc, "rate": 200 * conc / (0.06 + conc) + rng.normal(0, 5, rows)}
    shell = pm.symmetric(
        "rate ~ Vm * conc / (K + conc)",
        data,
        start={"Vm": 200, "K": 0.06},
        dispersion="~ log(conc)",
        family=family,
    )
    return _truth(shell, [200, 0.06, 4, 0], ["K", "phi:log(conc)"])


def _censored(
    data: pd.DataFrame, censoring: str, limit: Any, failures: int
) -> tuple[pd.DataFrame, Any]:
    """Type II stops each group of equal x at its `failures`-th failure."""
    if censoring == "type II":
        limit = data.groupby("x")["y"].transform(lambda y: np.sort(y)[failures - 1])
    if censoring == "complete":
        return data, None
    data = data.assign(limit=limit, failed=data["y"] <= limit, y=np.minimum(data["y"], limit))
    return data, pm.TypeI("failed", "limit") if censoring == "type I" else pm.TypeII("failed", "x")


def lifetimes(rows: int, censoring: str, extreme: str = "minima") -> Truth:
    """Five stresses, and a test that the trend is straight. About a fifth is censored."""
    x = np.repeat(np.linspace(-1, 1, 5), rows // 5)
    data = pd.DataFrame({"x": x, "y": 2 - x - np.random.default_rng(rows).gumbel(size=rows) / 2})
    data, scheme = _censored(data, censoring, 2.25 - x, round(0.8 * rows / 5 - 0.1))
    shell = pm.gumbel("y ~ x + I(x^2) + I(x^3)", data, censoring=scheme, extreme=extreme)
    return _truth(shell, [2, -1, 0, 0, np.log(0.5)], ["I(x^2)", "I(x^3)"])


def cubic(rows: int, family: Any) -> Truth:
    x, rng = np.linspace(-1, 1, rows), np.random.default_rng(rows)
    shell = pm.symmetric(
        "y ~ x + I(x^2) + I(x^3)", {"x": x, "y": rng.normal(size=rows)}, family=family
    )
    return _truth(shell, [2, -1, 0, 0, 0], ["I(x^2)", "I(x^3)"])


def rocha(censoring: str, censored: int) -> Truth:
    """Rocha's (2016) values, in our own model and design: 4 groups of 15, `censored` in each."""
    x = np.repeat([0.0, 0.5, 1.0, 1.5], 15)
    mean, phi = 2 + np.exp(x), 1 + 2 * x
    data = pd.DataFrame({"x": x, "y": mean - phi * np.random.default_rng(0).gumbel(size=60)})
    limit = mean + phi * np.log(-np.log(censored / 15))
    data, scheme = _censored(data, censoring, limit, 15 - censored)
    shell = pm.gumbel(
        "y ~ b1 + exp(b2 * x)",
        data,
        censoring=scheme,
        start={"b1": 2, "b2": 1},
        dispersion="~ x",
        dispersion_link="identity",
    )
    return _truth(shell, [2, 1, 1, 2], [])
