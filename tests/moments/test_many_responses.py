"""The forms that hold no matrix over all the rhos, against the dense ones."""

import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm.moments.estimator import parameters
from pymcglm.moments.estimator.pair_form import PairForm
from pymcglm.moments.fitted import robust
from pymcglm.moments.fitted.criteria import criteria

GROUPED = pm.Identity() + pm.RandomEffects("g")
COUNTS = {"link": "log", "variance": "tweedie"}
MODELS = {
    "gaussian": {},
    "counts": COUNTS,
    "free powers": COUNTS | {"power": "estimate"},
    "weights": COUNTS | {"weights": "w"},
    "groups": COUNTS | {"structure": GROUPED},
    "weighted groups": COUNTS | {"structure": GROUPED, "weights": "w", "correct": False},
    "as in R": COUNTS | {"convention": "r", "power": "estimate"},
    "weighted groups as in R": COUNTS | {"convention": "r", "structure": GROUPED, "weights": "w"},
    "a fixed tau": COUNTS | {"power": "estimate", "fixed": {"y1:tau(identity)": 1.5}},
    "fixed rhos": COUNTS | {"fixed": {"rho(y0, y1)": 0.1, "rho(y2, y5)": 0, "tau31": 2}},
}


def counts(rows, responses):
    rng, g = np.random.default_rng(1), np.arange(rows) // 3
    data = pd.DataFrame({"x": rng.normal(size=rows), "a": rng.choice(list("pqr"), rows), "g": g})
    effects = rng.gamma(20, 1 / 20, (responses, rows))[:, g] * rng.gamma(20, 1 / 20, rows)
    values = rng.poisson(np.exp(2 + 0.6 * data["x"].to_numpy()) * effects)
    data["w"] = rng.uniform(0.5, 2, rows)[g]
    return pd.concat([data, pd.DataFrame(values.T).add_prefix("y")], axis=1)


def fit(data, **options):
    names = ", ".join(name for name in data if name.startswith("y"))
    return pm.mcglm(f"cbind({names}) ~ x + a", data, **options)


def numbers(result):
    frames = [result.tidy(), result.tidy(test="F"), result.cov_params()]
    tables = [
        result.manova(),
        result.anova(3),
        result.pairwise("a"),
        result.correlation_test(),
        result.correlation_test(test="F"),
        result.manova_dispersion(),
        result.wald_test("rho(y0, y2) + y0:x = y2:tau(identity) + y3:tau(identity)"),
        result.score_test("I(x^2)", response="y0"),
    ]
    robust = result.with_cov("robust")
    frames += [robust.tidy(), robust.cov_params(), *(table.frame for table in tables)]
    frames.append(pickle.loads(pickle.dumps(result)).tidy())
    frames.append(pd.DataFrame([vars(criteria(result._fitted, weighted=True))]))
    if result._fitted.batched.statement.convention == "exact":
        nulls = "rho(y0, y2) = 0", ["rho(y0, y3) = rho(y1, y3)", "tau11 = tau21"]
        frames += [result.lr_test(null).frame for null in nulls]
    return [frame.select_dtypes("number").to_numpy(float) for frame in frames]


@pytest.mark.parametrize("model", MODELS)
def test_every_number_is_that_of_the_dense_form(model, monkeypatch):
    data = counts(150, 9)
    dense = fit(data, **MODELS[model])
    expected = numbers(dense)
    monkeypatch.setattr(parameters, "MANY_RHOS", 1)
    ours = fit(data, **MODELS[model])
    assert isinstance(ours._fitted.covariance, PairForm)
    assert ours.converged
    assert ours._fitted.moments == dense._fitted.moments
    for found, wanted in zip(numbers(ours), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"missing": "available"}])
def test_many_blocks_and_missing_cells_give_the_dense_numbers(options, monkeypatch):
    data = counts(600, 4)
    data.loc[::7, "y1"] = np.nan
    expected = numbers(fit(data, **COUNTS, **options))
    monkeypatch.setattr(parameters, "MANY_RHOS", 1)
    for found, wanted in zip(numbers(fit(data, **COUNTS, **options)), expected, strict=True):
        assert_allclose(found, wanted, rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("options", [{"max_iter": 1}, {"structure": GROUPED}])
def test_a_failure_has_the_same_cause(options, monkeypatch):
    data = counts(60, 4)
    data["y0"] = data.groupby("g")["y0"].transform("mean") + data["x"]

    def cause():
        with pytest.warns(pm.ConvergenceWarning):
            return fit(data, **COUNTS if "max_iter" in options else {}, **options)._failure

    expected = cause()
    monkeypatch.setattr(parameters, "MANY_RHOS", 1)
    assert cause() == expected


def test_seventy_responses_are_tested_in_little_memory_or_refused():
    result = fit(counts(210, 70))
    whole = 8 * len(result.params) ** 2
    tracemalloc.start()
    result.summary(), result.manova(), result.correlation_test(), result.with_cov("cr3").manova()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < whole
    for slow in (
        result.lr_conf_int,
        lambda: result.with_cov("kr"),
        lambda: result.correlation_test(test="lr"),
        lambda: result.anova_dispersion(test="lr"),
    ):
        with pytest.raises(pm.InputError, match=r"With 70 responses, .* would take too long"):
            slow()


@pytest.mark.parametrize("options", [{}, {"weights": "w"}])
def test_the_df_of_cr2_are_the_same_a_few_contrasts_at_a_time(options, monkeypatch):
    result = fit(counts(150, 5), **options).with_cov("cr2")
    expected = result.manova().frame
    monkeypatch.setattr(robust, "_ENTRIES_AT_ONCE", 5_000)
    pd.testing.assert_frame_equal(result.manova().frame, expected, rtol=1e-10)


@pytest.mark.parametrize(
    ("limit", "message"),
    [("_MOST_PAIRED", "CR2 for 23 of 92 coefficients"), ("_MOST_CR2_WORK", "69 clusters")],
)
def test_cr2_that_would_take_too_long_is_refused(limit, message, monkeypatch):
    monkeypatch.setattr(robust, limit, 1_000)
    with pytest.raises(pm.InputError, match=f"{message}.*cr3"):
        fit(counts(69, 23)).with_cov("cr2").manova()
