"""The block equations equal the dense ones, at points that are not roots."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from pymcglm import mcglm
from pymcglm.api.mcglm import prepared
from pymcglm.design.links import LINKS
from pymcglm.moments import stacks
from pymcglm.moments.estimator import batches
from pymcglm.moments.estimator.godambe import godambe
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.variability import block_share
from pymcglm.moments.model.variances import VARIANCES
from tests.dense import Dense
from tests.random_models import random_model

seeds = st.integers(0, 10**6)


def assert_matrices_close(ours, theirs):
    scale = np.sqrt(np.abs(np.diag(theirs)))
    assert_allclose(ours / np.outer(scale, scale), theirs / np.outer(scale, scale), atol=2e-6)


class Both:
    def __init__(self, model, convention="exact", correct=True):
        given = model.responses, model.data, model.weights, None
        batched = prepared(*given, correct, convention, missing=model.missing)
        slots = [
            replace(s, log_centres=s.log_centres + 0.3 * (s.form.fixed_power is None))
            if s.form.covariance.degree
            else s
            for s in batched.layout.slots
        ]
        self.batched = batched.with_layout(Layout(slots))
        self.theta = self.batched.layout.working(model.theta)
        self.jacobian = self.batched.layout.jacobian(self.theta)
        self.equations = self.batched.system.evaluate(self.theta)
        self.dense = Dense(model.dense, model.theta, model.weights, convention)

    def check_equations(self):
        dense, back, p = self.dense, np.linalg.inv(self.jacobian), self.dense.p
        beta, rest = back[:p, :p], back[p:, p:]
        assert_matrices_close(beta.T @ self.equations.beta_information @ beta, dense.information())
        ours = rest.T @ self.equations.lambda_information @ rest
        assert_matrices_close(ours, dense.sensitivity()[:, p:])
        expected = dense.psi(self.batched.statement.correct)
        assert_allclose(back.T @ self.equations.psi, expected, rtol=1e-6, atol=1e-6)

    def godambe(self, share=None):
        batched = self.batched
        result = godambe(batched.system, self.equations, batched.statement.convention, share)
        return self.jacobian @ result.covariance @ self.jacobian.T, result.moments

    def check_exact_covariance(self, variability, share=None):
        ours, p = self.godambe(share)[0], self.dense.p
        assert_matrices_close(ours[p:, p:], self.dense.sandwich(variability)[p:, p:])
        assert_matrices_close(ours[:p, :p], self.dense.covariance_as_in_r()[:p, :p])
        scale = np.sqrt(np.diag(ours))
        assert np.linalg.eigvalsh(ours / np.outer(scale, scale)).min() > -1e-9


@given(seeds, st.sampled_from(["exact", "r"]), st.booleans())
def test_estimating_functions_and_sensitivities(seed, convention, correct):
    Both(random_model(seed), convention, correct).check_equations()


@pytest.mark.parametrize("convention", ["exact", "r"])
@pytest.mark.parametrize(
    ("groups", "sizes", "structure"),
    [
        (3, (12, 12), "slope"),
        (2, (30, 30), "intercept"),
        (1, (210, 210), "ma"),
        (1, (200, 200), "known"),
        (40, (2, 2), "known"),
        (40, (9, 9), "slope"),
    ],
)
def test_every_way_to_factor_blocks(groups, sizes, structure, convention):
    for seed in range(3 if groups * sizes[1] < 100 else 1):
        responses = 2 if groups * sizes[1] < 100 else 1
        Both(random_model(seed, groups, sizes, responses, structure), convention).check_equations()


@pytest.mark.parametrize("seed", range(12))
def test_many_unequal_blocks_are_factored_row_by_row(seed):
    assert stacks._by_rows(3, 40)
    Both(random_model(seed, 40, (3, 3), 2, ["slope", "known"][seed % 2])).check_equations()


@pytest.mark.parametrize("seed", range(60))
def test_single_rows_with_one_model_matrix(seed, monkeypatch):
    monkeypatch.setattr(batches, "COMMON_BASIS_FROM", 0)
    model = random_model(seed, 40, (1, 1), 2 + seed % 5 // 4, ["identity", "spread"][seed % 2])
    both, widths = Both(model), {own.x.shape[1] for own in model.dense}
    varying = any(r.power == "estimate" or "_tweedie" in r.variance for r in model.responses)
    common = varying and len(widths) == 1 and len(model.dense) <= max(widths)
    assert (both.batched.system.batches[0].basis_products is not None) == common
    if common:
        both.check_equations()
        both.check_exact_covariance(both.dense.summed_over(model.data["g"]), 1)


@given(seeds)
def test_covariance_in_rs_convention(seed):
    both = Both(random_model(seed), "r")
    assert_matrices_close(both.godambe()[0], both.dense.covariance_as_in_r())


@pytest.mark.parametrize("seed", range(8))
def test_exact_covariance_sums_over_many_blocks(seed):
    model = random_model(seed, groups=70, sizes=(1, 2), responses=2, structure="intercept")
    both = Both(model)
    dense, sizes = both.dense, model.data["g"].value_counts()
    summed = dense.summed_over(model.data["g"])
    assert both.godambe(1)[1] == "summed over 70 blocks"
    both.check_exact_covariance(summed, 1)
    share, moments = np.log(sizes.sum() ** 2 / (sizes**2).sum() / 50) / np.log(4), both.godambe()[1]
    assert moments.startswith(f"{share:.0%} summed over 70 blocks")
    few = dense.cumulant_variability() if "diagonal" in moments else dense.gaussian_variability()
    both.check_exact_covariance(share * summed + (1 - share) * few)


def test_no_block_makes_the_moments_jump():
    data = {"y": np.random.default_rng(0).normal(size=210)}
    batched = mcglm("y ~ 1", data)._fitted.batched
    censuses = [replace(batched.census, rows=n, squared_sizes=n) for n in range(2, 211)]
    shares = [block_share(batched.layout, census) for census in censuses]
    assert (shares[0], shares[-11]) == (0, 1)
    assert 0 <= np.diff(shares).min() < np.diff(shares).max() < 0.015


@pytest.mark.parametrize(("responses", "structure"), [(1, "slope"), (1, "ma"), (3, "spread")])
def test_exact_covariance_with_few_blocks(responses, structure):
    seen = set()
    for seed in range(12):
        model = random_model(seed, groups=6, sizes=(3, 5), responses=responses, structure=structure)
        both = Both(model)
        valid = np.linalg.eigvalsh(both.dense.cumulant_variability()).min() > 0
        assert both.godambe()[1].startswith("diagonal" if valid else "Gaussian")
        dense = both.dense
        both.check_exact_covariance(
            dense.cumulant_variability() if valid else dense.gaussian_variability()
        )
        seen.add(valid)
    assert False in seen


@pytest.mark.parametrize("structure", ["intercept", "ma", "spread"])
@pytest.mark.filterwarnings("ignore::pymcglm.ConvergenceWarning")
def test_exact_covariance_from_cumulants_at_a_root(structure):
    valid = 0
    for seed in range(6):
        model = random_model(seed, 12, (3, 4), 1, structure, free_power=False)
        fit = mcglm(model.responses, model.data, weights=model.weights)
        if fit.converged and "diagonal cumulants" in str(fit.summary()):
            both = Both(replace(model, theta=fit.params.to_numpy()))
            both.check_exact_covariance(both.dense.cumulant_variability())
            valid += 1
    assert valid >= 2


@pytest.mark.parametrize("link", LINKS.values(), ids=LINKS)
def test_links_invert_and_differentiate(link):
    eta = np.array([0.2, 0.7, 1.3])
    assert_allclose(link.predictor(link.mean(eta)), eta)
    assert_allclose(link.slope(eta), (link.mean(eta + 1e-6) - link.mean(eta - 1e-6)) / 2e-6, 1e-7)


@pytest.mark.parametrize("variance", VARIANCES.values(), ids=VARIANCES)
def test_variances_differentiate(variance):
    mu, powers = np.array([0.2, 0.6]), np.array([1.4, 0.7])[: len(variance.bases)]
    ratio = variance.product(mu + 1e-6, powers) / variance.product(mu - 1e-6, powers)
    assert_allclose(variance.log_slope(mu, powers), np.log(ratio) / 2e-6, atol=1e-7)
    change = variance.added(mu + 1e-6) - variance.added(mu - 1e-6)
    assert_allclose(variance.added_slope(mu), change / 2e-6, atol=1e-7)


@pytest.mark.parametrize("seed", range(40))
def test_the_low_rank_of_a_random_intercept_equals_the_dense_form(seed, monkeypatch):
    monkeypatch.setattr(batches, "LOW_RANK_FROM", 3)
    groups = 70 if seed < 6 else 6
    model = random_model(seed, groups, (2, 4), 1, "intercept", free_power=False)
    both = Both(model)
    kinds = {type(batch.space).__name__ for batch in both.batched.system.batches}
    assert ("ExchangeableSpace" in kinds) == ("_tweedie" not in model.dense[0].variance)
    both.check_equations()
    dense, moments = both.dense, both.godambe()[1]
    few = dense.cumulant_variability if moments.startswith("diag") else dense.gaussian_variability
    both.check_exact_covariance(
        dense.summed_over(model.data["g"]) if seed < 6 else few(), int(seed < 6)
    )
