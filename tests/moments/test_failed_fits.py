"""A failed fit stops early, names a true cause, and advises only what converges."""

import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy.spatial import Delaunay

from pymcglm import (
    CAR,
    ConvergenceWarning,
    Heteroscedastic,
    Identity,
    Known,
    RandomEffects,
    Response,
    mcglm,
    rcompat,
)
from pymcglm._quiet import held_warnings
from pymcglm.moments.solver import advice
from pymcglm.moments.solver.attempt import Control
from pymcglm.moments.solver.fit import fit_batched
from tests.conftest import FIXTURES
from tests.dense import Dense, DenseResponse
from validation import convergence
from validation.convergence_checks import advised, cause_is_true, follow
from validation.convergence_models import random_case

COUNTS = Response("y ~ block + trt * log(t)", "log", "poisson_tweedie", "estimate")


def fault(name):
    return pd.read_csv(FIXTURES / "faults" / f"{name}.csv")


def failed(function, *arguments, **keywords):
    with pytest.warns(ConvergenceWarning) as caught:
        fit = function(*arguments, **keywords)
    assert len(caught) == 1
    assert not fit.converged
    return fit, str(caught[0].message)


def advice_that_works(response, data, most_steps, **keywords):
    fit, message = failed(mcglm, response, data, **keywords)
    assert len(fit.history) <= most_steps
    for option in advised(message):
        assert follow(option, [response], data, **keywords).converged
    return message


def test_underdispersed_counts_need_a_fixed_power():
    message = advice_that_works(COUNTS, fault("underdispersed"), 30, correct=False)
    assert advised(message)[0] == "power=1"
    assert not re.search("CAR|walk|structure|link", message)


def test_a_smooth_field_needs_no_correction_and_not_the_intrinsic_form():
    data = fault("smooth_field")
    starts, others = Delaunay(data[["x", "y"]]).vertex_neighbor_vertices
    field = CAR(np.split(others, starts[1:-1]))
    message = advice_that_works(
        Response("z ~ x + y", covariance="inverse", structure=field), data, 30
    )
    assert advised(message)[0] == "correct=False"
    assert not re.search("intrinsic|walk|power|link", message)


def test_no_root_in_rs_convention_needs_the_exact_one():
    data, formulas = fault("no_root_in_r"), ["a ~ t", "b ~ t", "c ~ t"]
    matrices = rcompat.mc_id(data) + rcompat.mc_ns("id", data)
    fit, message = failed(rcompat.mcglm, formulas, [matrices] * 3, data=data)
    assert len(fit.history) < 70
    assert advised(message)[0].startswith("convention='exact'")
    assert not re.search("max_iter|power", message)
    assert mcglm(formulas, data, structure=Known(matrices), convention="exact").converged
    dropped = int(re.search(r"matrix_pred without its matrix number (\d)", message)[1])
    del matrices[dropped - 1]
    assert rcompat.mcglm(formulas, [matrices] * 3, data=data).converged


@pytest.mark.parametrize(
    ("control", "first"), [({"correct": False}, "power_fixed=True"), ({"max_iter": 2}, "control_")]
)
def test_rcompat_gets_advice_in_rs_spelling(control, first):
    data = fault("underdispersed")
    given = {"link": "log", "variance": "poisson_tweedie", "power_fixed": False, "data": data}
    arguments = [COUNTS.formula], [rcompat.mc_id(data)]
    _, message = failed(rcompat.mcglm, *arguments, **given, control_algorithm=control)
    assert advised(message)[0].startswith(first)
    for option in advised(message):
        typed = eval(f"dict({option.replace(' and ', ', ')})")
        typed["control_algorithm"] = control | typed.get("control_algorithm", {})
        assert rcompat.mcglm(*arguments, **given | typed).converged


def test_more_iterations_are_advised_only_if_they_suffice(trial):
    grouped = Response("level ~ x", structure=Identity() + RandomEffects("subject"))
    assert advised(advice_that_works(grouped, trial, 2, max_iter=1)) == ["max_iter=50"]
    message = advice_that_works(COUNTS, fault("underdispersed"), 2, correct=False, max_iter=1)
    assert "max_iter=50" not in advised(message)
    assert "correct=True and max_iter=50" in advised(message)


def test_a_mean_at_zero_needs_the_log_link():
    x = np.linspace(0, 1, 40)
    data = pd.DataFrame({"x": x, "y": np.random.default_rng(0).poisson(np.exp(6 * x - 2))})
    message = advice_that_works(Response("y ~ x", "identity", "tweedie"), data, 70)
    assert advised(message) == ["link='log'"]


def test_underdispersion_under_a_positive_covariance_link_is_named():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"u": rng.uniform(size=200), "y": rng.binomial(10, 0.6, 200)})
    spread = Response("y ~ 1", "log", "poisson_tweedie", 1, "expm", Heteroscedastic("~ u"))
    message = advice_that_works(spread, data, 30)
    assert "no longer responds" in message
    assert advised(message)[:2] == ["covariance='identity'", "variance='tweedie'"]


def test_large_data_and_loops_try_nothing(monkeypatch):
    monkeypatch.setattr(advice, "attempt", lambda *given: pytest.fail("a change was tried"))
    monkeypatch.setattr(advice, "_CHEAP_ROWS", 100)
    fit, message = failed(mcglm, COUNTS, fault("underdispersed"), correct=False)
    assert "were not tried, because the data are large: power=1" in message
    monkeypatch.setattr(advice, "_CHEAP_ROWS", 1e6)
    with held_warnings():
        assert fit_batched(fit._fitted.batched, Control()).failure


def test_newton_finds_a_root_that_scoring_circles():
    data = pd.read_csv(FIXTURES / "circling.csv")
    responses = [
        Response("y0 ~ x + arm + u", "log", "poisson_tweedie", "estimate"),
        Response("y1 ~ x + arm + u", "logit", "binomialP"),
        "y2 ~ x",
    ]
    fit, wide = mcglm(responses, data), np.column_stack([data["x"], data["arm"] == "b", data["u"]])
    x, unit = np.column_stack([np.ones(len(data)), wide]), [np.eye(len(data))]
    dense = [
        DenseResponse(data["y0"].to_numpy(), x, unit, "log", "poisson_tweedie", power="estimate"),
        DenseResponse(data["y1"].to_numpy(), x, unit, "logit", "binomialP"),
        DenseResponse(data["y2"].to_numpy(), x[:, :2], unit),
    ]
    assert fit.converged
    assert_allclose(Dense(dense, fit.params.to_numpy()).psi(True) * fit.bse, 0, atol=1e-3)


def test_a_first_step_that_runs_away_is_taken_again():
    case = random_case(1574)
    fit = mcglm(case.responses, case.data)
    # These 30 rows have several roots, so the dense equations judge this one.
    model, dense = fit._fitted.batched.model, []
    for own, given in zip(model.outcomes, case.responses, strict=True):
        x = own.mean.design.matrix(model.evaluator, model.rows)
        z = [part.matrix.to_sparse().toarray() for part in own.components]
        form = given.link, given.variance, given.covariance, given.power
        dense.append(DenseResponse(own.values, x, z, *form))
        dense[-1].trials = 1.0 if own.trials is None else own.trials
    assert fit.converged
    assert_allclose(Dense(dense, fit.params.to_numpy()).psi(True) * fit.bse, 0, atol=1e-4)


def test_random_models_converge(capsys):
    assert convergence.main(["--models", "10", "--jobs", "1"]) == 0
    assert "10 of 10 converged" in capsys.readouterr().out


def test_a_true_cause_is_accepted_and_a_false_one_is_not():
    verdict = convergence.judge(301)
    assert "singular" in verdict.failure
    assert (verdict.true_cause, verdict.advice_works) == (True, True)
    case = random_case(3)
    fit = mcglm(case.responses, case.data)
    for claim in (verdict.failure, "No root was found", "In 'y0' there is separation"):
        assert not cause_is_true(claim, case, fit)
