"""Parameters that are held at given values."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import Identity, InputError, RandomEffects, mcglm, rcompat
from pymcglm.api.mcglm import prepared
from pymcglm.report.cli import main
from tests.dense import Dense
from tests.random_models import random_model

UNIT = {"tau(identity)": 1}
POISSON = {"link": "log", "variance": "tweedie", "fixed": UNIT}
BINOMIAL = {"link": "logit", "variance": "binomialP", "fixed": UNIT}
GROUPED = Identity() + RandomEffects("g")


@pytest.fixture(scope="module")
def data():
    rng, g = np.random.default_rng(0), np.arange(60) // 5
    x, effect = rng.normal(size=60), rng.normal(size=12)[g]
    return pd.DataFrame(
        {"g": g, "x": x, "n": rng.poisson(np.exp(1 + 0.5 * x + 0.3 * effect))}
        | {name: x + effect + rng.normal(size=60) for name in ("y", "z", "w")}
    )


def test_a_poisson_fit_is_that_of_glm():
    """Dobson's counts, from R's help for glm, with summary() and car::Anova(test = "Wald")."""
    counts = [18, 17, 15, 20, 10, 20, 25, 13, 12]
    table = {"n": counts, "outcome": list("abc") * 3, "treatment": np.repeat(list("ABC"), 3)}
    fit = mcglm("n ~ outcome + treatment", table, **POISSON)
    assert_allclose(fit.params, [3.0445224, -0.4542553, -0.2929871, 0, 0, 1], atol=1e-7)
    assert_allclose(fit.bse, [0.1708987, 0.2021708, 0.1927423, 0.2, 0.2, 0], atol=1e-7)
    assert_allclose(fit.anova().frame["statistic"], [5.48711, 0], atol=1e-5)


@pytest.mark.parametrize("cells", [(12, 5, 7, 16), (10, 10, 10, 10), (1, 999, 30, 2)])
def test_a_saturated_table_has_woolfs_error(cells):
    a, b, c, d = cells
    log_odds_ratio, error = np.log(a * d / b / c), np.sqrt(np.sum(1 / np.array(cells)))
    counts = mcglm("n ~ r * c", {"n": cells, "r": [1, 1, 0, 0], "c": [1, 0, 1, 0]}, **POISSON)
    arms = {"s": [a, c], "n": [a + b, c + d], "r": [1, 0]}
    shares = mcglm("s / n ~ r", arms, trials="n", **BINOMIAL)
    for fit in (counts, shares):
        assert fit.converged
        assert_allclose(fit.params.iloc[-2], log_odds_ratio, atol=1e-7)
        assert_allclose(fit.bse.iloc[-2], error, rtol=1e-7)
        assert "tau(identity), fixed" in str(fit.summary())
        assert pm.compare(fit).frame["parameters"][0] == fit.nobs


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 6, 7, 8])  # 4 has no root, fixed or not
def test_the_other_parameters_solve_their_dense_equations(seed):
    model = random_model(seed, groups=40, sizes=(2, 3), responses=2, structure="intercept")
    names = prepared(model.responses, model.data, None, None, True, "exact").parameters
    others = [j for j, each in enumerate(names) if each.kind != "beta"]
    held = np.random.default_rng(seed).choice(others, 2, replace=False)
    fixed = {names[j].code: model.theta[j] for j in held}
    fit = mcglm(model.responses, model.data, weights=model.weights, fixed=fixed)
    assert fit.converged
    assert (fit.params.iloc[held] == model.theta[held]).all()
    assert not fit.cov_params().iloc[held].any(axis=None)
    weights = None if model.weights is None else model.weights / np.mean(model.weights)
    psi = Dense(model.dense, fit.params.to_numpy(), weights).psi(True)
    assert_allclose(psi * fit.bse, 0, atol=1e-5)


def test_fixing_a_tau_at_zero_or_a_power_gives_the_smaller_model(data):
    counts = {"link": "log", "variance": "tweedie"}
    small = mcglm("n ~ x", data, power=1.5, **counts)
    fixed = {"tau(g)": 0, "power11": 1.5}
    large = mcglm("n ~ x", data, power="estimate", structure=GROUPED, fixed=fixed, **counts)
    assert_allclose(large.params[small.params.index], small.params, rtol=1e-7)
    assert_allclose(large.bse[:2], small.bse[:2], rtol=1e-7)
    criteria = pm.compare(small, large).frame
    assert_allclose(*criteria[["parameters", "paic", "pbic"]].to_numpy())
    assert_allclose(*(fit.score_test("z").frame["statistic"] for fit in (small, large)), rtol=1e-6)


def test_the_others_make_room_for_fixed_values(data):
    fit = mcglm("cbind(y, z, w) ~ x", data, fixed={"rho12": 0.8, "rho13": -0.8})
    assert fit.converged
    assert fit.params["rho(z, w)"] < -0.28
    assert mcglm("y ~ x", data, structure=GROUPED, fixed={"tau(g)": -3}).converged


def test_fixed_parameters_are_not_tested(data):
    fit = mcglm("n ~ x", data, structure=GROUPED, **POISSON)
    row = fit.tidy().iloc[2]
    assert (row["estimate"], row["std_error"]) == (1, 0)
    assert np.isnan(row["p_value"])
    for table in (fit.anova_dispersion(), fit.manova_dispersion(test="F")):
        assert table.frame["term"].tolist() == ["g"]
        assert "tau(identity) = 1" in str(table)
    with pytest.raises(InputError, match="is fixed"):
        fit.wald_test(["x = 0", "tau(identity) = 2"])
    assert_allclose(*(fit.wald_test(f"tau12 = {each}").statistic for each in ("1", "tau11")))
    with pytest.raises(InputError, match="cannot fix"):
        rcompat.crosscheck(fit)


def test_they_survive_storage_and_simulation(data, tmp_path):
    fit = mcglm("n ~ x", data, structure=GROUPED, **POISSON)
    fit.save(tmp_path / "fit.mcglm")
    for copy in (pm.load(tmp_path / "fit.mcglm"), pickle.loads(pickle.dumps(fit))):
        pd.testing.assert_frame_equal(copy.tidy(), fit.tidy())
    assert len(fit.simulate(seed=0)) == 60
    assert pm.power_analysis(fit, "x = 0", draws=3).frame["power"][0] == 1


def test_the_command_line_fixes_too(capsys):
    model = ["-f", "brood1 ~ conc", "--link", "log", "--variance", "tweedie", "--no-plots"]
    assert main(["report", "example:nitrofen", *model, "--fixed", "tau(identity) = 1"]) == 0
    assert "nor tested: tau(identity) = 1." in capsys.readouterr().out
    assert main(["report", "example:nitrofen", *model, "--fixed", "1"]) == 1


@pytest.mark.parametrize(
    ("fixed", "message"),
    [
        ({"tau11": 0}, "not positive definite"),
        ({"tau11": -1}, "not positive definite"),
        ({"rho12": 1}, "not positive definite"),
        ({"y:x": 1}, "offset"),
        ({"tau11": 1, "y:tau(identity)": 1}, "twice"),
        ({"tau11": np.nan}, "finite number"),
        ({"tau(identity)": 1}, "ambiguous"),
        ({"power11": 1}, "power="),
        ("y ~ x", "formula"),
    ],
)
def test_bad_values_are_refused(data, fixed, message):
    with pytest.raises(InputError, match=message):
        mcglm("cbind(y, z) ~ x", data, structure=GROUPED, fixed=fixed)
