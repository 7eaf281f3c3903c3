"""Data with known parameters, for the studies of Wald tests."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm import McGLMResult
from pymcglm.moments.estimator.batched import BatchedModel, from_model, with_values
from pymcglm.moments.solver.attempt import Control
from pymcglm.moments.solver.fit import fit_batched
from pymcglm.simulation.sampler import Sampler

GROUP_SIZE = 5
RHO, GROUP_TAU, SLOPE = 0.3, 0.2, 0.3
KINDS = {
    "normal": ("identity", "constant", 5.0),
    "Poisson": ("log", "tweedie", 1.5),
    "binary": ("logit", "binomialP", 0.0),
}


@dataclass(frozen=True)
class Design:
    """The variance is that of the named distribution; rows of a group correlate by GROUP_TAU."""

    problems: dict[str, BatchedModel]  # by convention
    sampler: Sampler
    truth: dict[str, tuple[str, float]]  # for each kind of parameter, the one that is tested


def make_design(kind: str, responses: int, repeated: bool, rows: int) -> Design:
    link, variance, intercept = KINDS[kind]
    rng, names = np.random.default_rng(rows), [f"y{r}" for r in range(responses)]
    data = pd.DataFrame({name: rng.integers(0, 2, rows) for name in names}).assign(
        x=rng.normal(size=rows), g=np.arange(rows) // GROUP_SIZE
    )
    structure = pm.Identity() + pm.RandomEffects("g") if repeated else pm.Identity()
    formulas = [f"{name} ~ x" for name in names]
    # These responses are placeholders: only the design of this fit is used.
    shell = pm.mcglm(formulas, data, link=link, variance=variance, structure=structure)
    batched, taus = shell._fitted.batched, [1 - GROUP_TAU, GROUP_TAU] if repeated else [1.0]
    values = [intercept, SLOPE] * responses + [RHO] * sum(range(responses)) + taus * responses
    as_r = from_model(replace(batched.statement, convention="r"), batched.model)
    truth = {"beta": ("beta11", SLOPE), "tau": (f"tau1{len(taus)}", taus[-1])}
    return Design(
        {"exact": batched, "r": as_r},
        Sampler(batched, batched.layout.working(np.array(values))),
        truth | ({"rho": ("rho12", RHO)} if responses > 1 else {}),
    )


def refit(batched: BatchedModel, values: np.ndarray, tol: float = 1e-5) -> pm.McGLMResult | None:
    try:
        fit = McGLMResult(fit_batched(with_values(batched, values), Control(tol=tol, max_iter=80)))
    except pm.InputError:
        return None
    return fit if fit.converged else None
