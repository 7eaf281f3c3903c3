"""Seeded random McGLMs, each with data drawn from the model itself."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm.api.mcglm import prepared
from pymcglm.simulation.sampler import Sampler

# The link, the variance function, and the ranges of the intercept, the power and the dispersion.
KINDS = {
    "normal": ("identity", "constant", (-5, 5), None, (0.2, 5)),
    "positive": ("log", "tweedie", (0, 3), (1.5, 2.2), (0.05, 0.4)),
    "count": ("log", "tweedie", (1, 3), (1, 1), (1, 2.5)),
    "overdispersed": ("log", "poisson_tweedie", (1.5, 3), (1.3, 2), (0.3, 0.8)),
    "proportion": ("logit", "binomialP", (-0.7, 0.7), (1, 1), (1, 2)),
    "binary": ("logit", "binomialP", (-0.5, 0.5), (1, 1), (1, 1)),
}
# The terms, the covariance link, and the taus for a dispersion of about 1.
STRUCTURES = {
    "independent": (pm.Identity(), "identity", [1]),
    "intercept": (pm.Identity() + pm.RandomEffects("id"), "identity", [0.7, 0.3]),
    "moving": (pm.Identity() + pm.MovingAverage("id", "t"), "identity", [1, 0.25]),
    "distance": (pm.Identity() + pm.InverseDistance("id", "t"), "identity", [1, 0.25]),
    "spread": (pm.Heteroscedastic("~ u"), "expm", [0, 0.4]),
    "walk": (pm.Identity() + pm.RandomWalk("id", "t"), "inverse", [0.7, 0.4]),
    "slope": (pm.Identity() + pm.RandomEffects("id", "u"), "identity", [0.6, 0.3, 0.2, 0.05]),
}
GROUPS_PER_TAU = 3
FREE_POWERS = 0.3  # the share of the powers of positive and count responses


@dataclass(frozen=True)
class Case:
    seed: int
    responses: list[pm.Response]
    data: pd.DataFrame
    truth: pd.Series


def random_case(seed: int) -> Case:
    """1 to 3 responses, on 20 to 800 rows. The rows are log-uniform: 44% have under 100."""
    rng = np.random.default_rng(seed)
    size = int(rng.integers(3, 7))
    groups = int(np.clip(np.exp(rng.uniform(np.log(20), np.log(800))) / size, 20 / size + 1, None))
    rows = groups * size
    data = pd.DataFrame(
        {
            "id": np.repeat(np.arange(groups), size),
            "t": np.tile(np.arange(size), groups),
            "x": rng.uniform(-1.7, 1.7, rows),
            "u": rng.uniform(-1, 1, rows),
            "arm": np.repeat(np.resize(["a", "b"], groups), size),
            "n": rng.integers(8, 30, rows),
        }
    )
    allowed = [name for name, own in STRUCTURES.items() if groups >= GROUPS_PER_TAU * len(own[2])]
    shared, names = str(rng.choice(allowed)), [f"y{r}" for r in range(rng.integers(1, 4))]
    responses, betas, rests = zip(*(_response(rng, name, shared) for name in names), strict=True)
    rho = rng.uniform(-0.3, 0.45, sum(range(len(names))))
    truth = np.concatenate([*betas, rho, *rests])
    # These responses are placeholders: only the design of this problem is used.
    shell = data.assign(**{name: rng.uniform(size=rows) for name in names})
    batched = prepared(responses, shell, None, None, True, "exact")
    values = Sampler(batched, batched.layout.working(truth)).draw(rng)
    data = data.assign(**dict(zip(names, values, strict=True)))
    return Case(seed, list(responses), data, pd.Series(truth, [p.name for p in batched.parameters]))


def _response(
    rng: np.random.Generator, name: str, shared: str
) -> tuple[pm.Response, list[float], list[float]]:
    kind = str(rng.choice(list(KINDS), p=[0.25, 0.2, 0.15, 0.15, 0.15, 0.1]))
    link, variance, intercepts, powers, dispersions = KINDS[kind]
    if kind == "binary" and shared not in ("intercept", "moving", "distance"):
        shared = "independent"  # the mean fixes its variance, which these others would vary
    structure, covariance, unit = STRUCTURES[shared]
    dispersion, taus = rng.uniform(*dispersions), np.array(unit, dtype=float)
    if covariance == "expm":
        taus[0] = np.log(dispersion)
    else:
        taus *= dispersion if covariance == "identity" else 1 / dispersion
    power = None if powers is None else round(rng.uniform(*powers), 1)
    free = link == "log" and rng.random() < FREE_POWERS
    terms = ["x", "arm", "u"][: rng.integers(1, 4)]
    beta = [rng.uniform(*intercepts), rng.uniform(0.4, 0.8), *rng.normal(0, 0.3, len(terms) - 1)]
    response = pm.Response(
        f"{name} ~ {' + '.join(terms)}",
        link,
        variance,
        "estimate" if free else power,
        covariance,
        structure,
        trials="n" if kind == "proportion" else None,
    )
    return response, beta, [*[power] * free, *taus]
