"""Predictions equal mu + C_new,obs C_obs^-1 r, and their errors those of universal kriging."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg

from pymcglm.api.mcglm import prepared
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction import evidence
from tests.dense import Curved, Dense, derivative
from tests.random_models import CURVED, random_model, with_gaps

pytestmark = pytest.mark.filterwarnings("ignore:.*moved to its end")
EXTENDED = ["identity", "intercept", "slope", "ma", "spread", *CURVED]


def at_its_theta(model, rows):
    """A result for some rows, with an arbitrary covariance of the estimates."""
    weights = None if model.weights is None else model.weights[rows]
    given = model.responses, model.data.iloc[rows], weights, None, True, "exact"
    batched = prepared(*given, missing="available")
    moved = [
        replace(s, log_centres=s.log_centres + 0.3 * (s.form.fixed_power is None))
        if s.form.covariance.degree
        else s
        for s in batched.layout.slots
    ]
    batched = batched.with_layout(Layout(moved))
    noise = np.random.default_rng(0).normal(size=2 * model.theta.shape) / 100
    theta = batched.layout.working(model.theta)
    return McGLMResult(FittedModel(batched, theta, noise @ noise.T, noise, ""))


def on_rows(response, rows):
    z, among = response.z, np.ix_(rows, rows)
    if isinstance(z, Curved):
        z = Curved(lambda *values: response.z.omega(*values)[among], z.example)
    else:
        z = [each[among] for each in z]
    arrays = {k: v[rows] for k, v in vars(response).items() if isinstance(v, np.ndarray)}
    return replace(response, z=z, **arrays)


class Joint(Dense):
    """The mean and covariance of every cell of these rows, in this order, and no equations."""

    def __init__(self, model, rows):
        self.responses, self.n = [on_rows(each, rows) for each in model.dense], len(rows)
        self.p = sum(each.x.shape[1] for each in self.responses)
        self.first_tau = self.p + len(self.responses) * (len(self.responses) - 1) // 2
        self.y = np.concatenate([each.y for each in self.responses])
        self.seen = np.ones(len(self.y), bool)
        self.mu, self.c = self.mean(model.theta), self.covariance(model.theta)
        self.d = np.column_stack([derivative(self.mean, model.theta, j) for j in range(self.p)])

    def kriged(self, fit):
        """(2, R, n): each cell's predictor and its error, from the cells that are not NaN."""
        seen = ~np.isnan(self.y)
        weights = linalg.solve(self.c[np.ix_(seen, seen)], self.c[seen]).T
        estimate = self.mu + weights @ (self.y - self.mu)[seen]
        gradient = self.d - weights @ self.d[seen]
        variance = np.diag(self.c - weights @ self.c[seen]) + np.sum(
            gradient @ fit.cov_params().to_numpy()[: self.p, : self.p] * gradient, axis=1
        )
        bounds = [(r.variance != "constant", "binomial" in r.variance) for r in self.responses]
        low, high = np.repeat(np.where(bounds, [0, 1], [-np.inf, np.inf]), self.n, axis=0).T
        return np.array([estimate.clip(low, high), np.sqrt(np.abs(variance))]).reshape(
            2, -1, self.n
        )


def parts(frame):
    return np.array([frame.xs(name, axis=1, level=1).T for name in ("estimate", "std_error")])


def with_cells_missing(model, cells):
    dense = [
        replace(r, y=np.where(g, np.nan, r.y)) for r, g in zip(model.dense, cells, strict=True)
    ]
    data = model.data.assign(**{f"y{r}": own.y for r, own in enumerate(dense)})
    return replace(model, data=data, dense=dense)


def split_model(seed):
    """A model with gaps, its fitted rows, and new ones: a whole group, and parts of others."""
    structure = EXTENDED[seed % len(EXTENDED)]
    model = random_model(seed, 8, (2, 4), 1 + seed % 3, structure)
    if structure not in ("identity", "spread"):
        plain = [
            [replace(r, covariance="identity") for r in rs] for rs in (model.responses, model.dense)
        ]
        model = replace(model, responses=plain[0], dense=plain[1])
    model = with_gaps(model, seed, 0.2)
    g, t = model.data["g"], model.data["t"]
    new = ((g == 7) | (g.isin([2, 3, 4]) & (t == g % 2))).to_numpy()
    return model, np.flatnonzero(~new), np.flatnonzero(new)


@pytest.mark.parametrize("seed", range(11))
def test_new_rows_are_each_placed_after_the_observed_ones(seed, monkeypatch):
    monkeypatch.setattr(evidence, "_ENTRIES", 1 if seed % 2 else 10**6)
    model, old, new = split_model(seed)
    fit, names = at_its_theta(model, old), [f"y{r}" for r in range(len(model.dense))]
    blank = with_cells_missing(model, np.isin(np.indices((len(names), len(model.data)))[1], new))
    alone = [Joint(blank, np.r_[old, row]) for row in new[:4]]
    expected = np.stack([each.kriged(fit)[..., -1] for each in alone], axis=2)
    rows = model.data.iloc[new[:4]].drop(columns=names)
    assert_allclose(
        parts(fit.predict(rows, conditional=True, interval="prediction")), expected, 1e-6
    )

    of_mean, of_value = (parts(fit.predict(rows, interval=k)) for k in (True, "prediction"))
    variances = np.array([np.diag(each.c).reshape(len(names), -1)[:, -1] for each in alone]).T
    assert_allclose(of_value[1] ** 2 - of_mean[1] ** 2, variances, 1e-7)

    # Now all but the first hold responses, and only the missing cells are predicted from them.
    partly = with_cells_missing(model, np.indices((len(names), len(model.data)))[1] == new[0])
    found = parts(fit.predict(partly.data.iloc[new], conditional=True, interval="prediction"))
    joint = Joint(partly, np.r_[old, new[1:], new[0]])
    kriged = np.roll(joint.kriged(fit)[..., len(old) :], 1, axis=2)
    missing = partly.data.iloc[new][names].isna().to_numpy().T
    assert_allclose(found[:, missing], kriged[:, missing], 1e-6)
    assert_allclose(found[..., :4][:, ~missing[:, :4]], expected[:, ~missing[:, :4]], 1e-6)


@pytest.mark.parametrize("seed", range(8))
def test_the_missing_cells_of_a_fit_and_its_covariance(seed):
    structure = CURVED[seed - 5] if seed >= 5 else None
    model = with_gaps(random_model(seed, 7, (2, 4), 2 + seed % 2, structure), seed)
    rows = np.arange(len(model.data))
    fit, joint = at_its_theta(model, rows), Joint(model, rows)
    missing = np.isnan(joint.y)
    assert_allclose(fit.fitted_covariance().toarray(), joint.c[~missing][:, ~missing], 1e-8, 1e-12)
    found = fit.predict(conditional=True, interval=True)
    expected = joint.kriged(fit).reshape(2, -1)[:, missing]
    assert_allclose(parts(found).reshape(2, -1)[:, missing], expected, 1e-6)
    again = fit.predict(model.data[::-1], conditional=True, interval=True)
    assert_allclose(again[::-1], found, 1e-9, 1e-12)


@pytest.mark.parametrize("seed", [1, 2, 3, 8])
@pytest.mark.filterwarnings("ignore:.*negative variance")  # the taus of the slopes are arbitrary
def test_an_observed_cell_is_predicted_as_a_new_row_like_it(seed):
    model, old, _ = split_model(seed)
    fit, names = at_its_theta(model, old), [f"y{r}" for r in range(len(model.dense))]
    rows = model.data.iloc[old]
    seen = rows[names].notna().to_numpy().T
    for kind in ("confidence", "prediction"):
        own = parts(fit.predict(conditional=True, interval=kind))
        twin = parts(fit.predict(rows.drop(columns=names), conditional=True, interval=kind))
        assert_allclose(own[:, seen], twin[:, seen], 1e-6, 1e-6)
