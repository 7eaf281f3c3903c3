"""An unstructured covariance, held by its occasions, gives the dense equations."""

import itertools

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymcglm import Heteroscedastic, Identity, Response, Unstructured, mcglm
from pymcglm.api.mcglm import prepared
from pymcglm.moments.estimator import batches
from pymcglm.moments.factors import postponed
from pymcglm.moments.factors.occasions import OccasionSpace
from tests.dense import DenseResponse
from tests.moments.test_equations import Both
from tests.random_models import RandomModel

VISITS = 4


@pytest.fixture(autouse=True)
def at_small_sizes(monkeypatch):
    monkeypatch.setattr(batches, "BY_OCCASIONS_FROM", 1)
    monkeypatch.setattr(batches, "_COMMON_OCCASIONS", 4)
    monkeypatch.setattr(postponed, "_MOST_WAITING", 6)


def visits(rng, groups):
    """Shuffled rows, with dropout and with visits missed."""
    g, t = np.divmod(np.arange(groups * VISITS), VISITS)
    kept = (g < 2) | ((t < rng.integers(1, 9, groups)[g]) & (rng.random(len(g)) < 0.85))
    data = pd.DataFrame({"g": g, "t": t, "x": rng.uniform(-1, 1, len(g))})
    data["y"] = rng.poisson(np.exp(2 + 0.4 * data["x"] + 0.3 * rng.normal(size=groups)[g]))
    return data[kept].sample(frac=1, random_state=rng) if groups % 2 else data[kept]


def spaces(batched):
    return {type(batch.space) for batch in batched.system.batches}


@pytest.mark.parametrize("seed", range(18))
def test_the_equations_and_their_variance_equal_the_dense_ones(seed):
    rng = np.random.default_rng(seed)
    data = visits(rng, 30 + seed % 2)
    g, t = data["g"].to_numpy(), data["t"].to_numpy()
    diagonals, columns = [
        (Heteroscedastic("~ 0 + factor(t)"), [t == k for k in range(VISITS)]),
        (Heteroscedastic("~ t"), [t >= 0, t]),
        (Identity(), [t >= 0]),
    ][seed % 3]
    pairs = [np.outer(t == a, t == b) for a, b in itertools.combinations(range(VISITS), 2)]
    z = [np.diag(1.0 * c) for c in columns] + [1.0 * (p | p.T) * (g[:, None] == g) for p in pairs]
    variance = ["constant", "tweedie", "poisson_tweedie"][seed // 3 % 3]
    power, structure = None if variance == "constant" else 1.5, diagonals + Unstructured("g", "t")
    x = np.column_stack([np.ones(len(t)), data["x"]])
    dense = DenseResponse(data["y"].to_numpy(), x, z, "log", variance, "identity", 1.5)
    taus = [*rng.uniform(1, 2, len(columns)), *rng.uniform(-0.3, 0.3, len(pairs))]
    weights = rng.uniform(0.7, 2, g.max() + 1)[g] if seed >= 9 else None
    model = RandomModel(
        data,
        [Response("y ~ x", "log", variance, power, structure=structure)],
        [dense],
        np.array([2, 0.3, *taus]),
        None if weights is None else weights / weights.mean(),
    )
    both = Both(model)
    assert spaces(both.batched) == {OccasionSpace}
    both.check_equations()
    both.check_exact_covariance(both.dense.summed_over(g), 1)
    valid = both.godambe(0)[1].startswith("diagonal")
    few = both.dense.cumulant_variability if valid else both.dense.gaussian_variability
    both.check_exact_covariance(few(), 0)


def test_what_follows_a_fit_is_that_of_dense_matrices(monkeypatch):
    data, formula = visits(np.random.default_rng(0), 81), "y ~ x + us(t | g)"

    def numbers(fit):
        tables = [
            fit.tidy(),
            fit.with_cov("kr").anova().frame,
            fit.with_cov("cr2").tidy(),
            fit.lr_test("tau15 = 0").frame,
            fit.residuals("whitened"),
        ]
        return np.concatenate([each.select_dtypes("number").to_numpy().ravel() for each in tables])

    fit = mcglm(formula, data)
    assert spaces(fit._fitted.batched) == {OccasionSpace}
    ours, lazy = numbers(fit), mcglm(formula, dd.from_pandas(data, 3))
    assert_allclose([lazy.params, lazy.bse], [fit.params, fit.bse], 1e-6)
    monkeypatch.setattr(batches, "BY_OCCASIONS_FROM", 100)
    assert_allclose(ours, numbers(mcglm(formula, data)), 1e-6, 1e-9)


def test_a_variance_that_is_not_by_occasion_keeps_dense_matrices():
    structure = Heteroscedastic("~ x") + Unstructured("g", "t")
    responses, data = [Response("y ~ x", structure=structure)], visits(np.random.default_rng(0), 80)
    assert OccasionSpace not in spaces(prepared(responses, data, None, None, True, "exact"))
