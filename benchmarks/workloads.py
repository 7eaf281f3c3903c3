"""Seeded data for the benchmarks."""

import numpy as np
import pandas as pd

COVARIATES = ["x1", "x2", "x3", "x4", "x5"]
SLOPES = [0.3, -0.2, 0.1, 0.2, 0.0]
RIGHT = " + ".join(COVARIATES)


def _covariates(rng: np.random.Generator, groups: np.ndarray) -> tuple[pd.DataFrame, np.ndarray]:
    x = rng.normal(size=(len(groups), len(COVARIATES)))
    return pd.DataFrame(x, columns=COVARIATES).assign(g=groups), x @ SLOPES


def poisson(rows: int, group_size: int, seed: int = 0, first_group: int = 0) -> pd.DataFrame:
    """Counts that share a gamma effect within each group."""
    rng, groups = np.random.default_rng(seed), np.arange(rows) // group_size
    data, linear = _covariates(rng, first_group + groups)
    effect = rng.gamma(8, 1 / 8, groups[-1] + 1)[groups]
    return data.assign(y=rng.poisson(np.exp(0.5 + linear) * effect))


def overdispersed(rows: int, responses: int = 3) -> pd.DataFrame:
    """Correlated negative binomial counts, in groups of 1 to 10."""
    rng = np.random.default_rng(0)
    groups = np.repeat(np.arange(rows), rng.integers(1, 11, rows))[:rows]
    data, linear = _covariates(rng, groups)
    shared = rng.gamma(10, 1 / 10, rows)
    for r in range(responses):
        effect = rng.gamma(10, 1 / 10, groups[-1] + 1)[groups] * rng.gamma(5, 1 / 5, rows)
        data[f"y{r}"] = rng.poisson(np.exp(1 + linear) * effect * shared)
    return data


def many_responses(rows: int, responses: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data, linear = _covariates(rng, np.arange(rows))
    counts = rng.poisson(np.exp(1 + linear) * rng.gamma(20, 1 / 20, rows), (responses, rows))
    return pd.concat([data, pd.DataFrame(counts.T).add_prefix("y")], axis=1)


def field(side: int) -> tuple[pd.DataFrame, list[list[int]]]:
    """A smoothed Gaussian field on a square grid, and each site's neighbours."""
    rng, sites = np.random.default_rng(0), side * side
    neighbours = [
        [
            (i + a) * side + j + b
            for a, b in ((0, 1), (1, 0), (0, -1), (-1, 0))
            if 0 <= i + a < side and 0 <= j + b < side
        ]
        for i in range(side)
        for j in range(side)
    ]
    data, linear = _covariates(rng, np.arange(sites))
    noise = rng.normal(size=sites)
    smooth = np.array([noise[own].mean() for own in neighbours])
    return data.assign(y=linear + noise + 0.4 * smooth), neighbours


def slopes(groups: int, size: int) -> pd.DataFrame:
    """A Gaussian response with a random intercept and slope."""
    rng, g = np.random.default_rng(0), np.repeat(np.arange(groups), size)
    x, effects = rng.normal(size=len(g)), rng.normal(size=(2, groups))[:, g]
    y = 1 + x + effects[0] + 0.5 * effects[1] * x + rng.normal(size=len(g))
    return pd.DataFrame({"g": g, "x": x, "y": y})


def two_responses(sizes: np.ndarray) -> pd.DataFrame:
    rng, g = np.random.default_rng(0), np.repeat(np.arange(len(sizes)), sizes)
    (x, first, second), effects = rng.normal(size=(3, len(g))), rng.normal(size=(2, len(sizes)))
    y0, y1 = x + effects[0, g] + first, 0.7 * effects[1, g] + 0.5 * first + second
    return pd.DataFrame({"g": g, "x": x, "y0": y0, "y1": y1})


def negative_binomial(rows: int, group_size: int) -> pd.DataFrame:
    rng, groups = np.random.default_rng(0), np.arange(rows) // group_size
    data, linear = _covariates(rng, groups)
    effect = rng.gamma(10, 1 / 10, groups[-1] + 1)[groups] * rng.gamma(5, 1 / 5, rows)
    return data.assign(y=rng.poisson(np.exp(1 + linear) * effect))


def visits(subjects: int, dropout: float) -> pd.DataFrame:
    """Ten visits with AR(1) errors, in two arms. After each, a subject may leave."""
    rng = np.random.default_rng(0)
    g, t = np.divmod(np.arange(10 * subjects), 10)
    root = np.linalg.cholesky(0.6 ** np.abs(np.subtract.outer(*[np.arange(10)] * 2)))
    y = 0.1 * t * (g % 2) + (rng.normal(size=(subjects, 10)) @ root.T).ravel()
    stays = rng.geometric(dropout, subjects)[g] if dropout else 10
    return pd.DataFrame({"g": g, "t": t + 1, "arm": g % 2, "y": y})[t < stays]


def five_responses(rows: int, missing: float) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    data, linear = _covariates(rng, np.arange(rows))
    values = linear + rng.normal(size=rows) + rng.normal(size=(5, rows))
    values[rng.random(values.shape) < missing] = np.nan
    return pd.concat([data, pd.DataFrame(values.T).add_prefix("y")], axis=1)
