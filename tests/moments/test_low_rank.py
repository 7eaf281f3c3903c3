"""Blocks held through their random effects give the numbers of dense ones."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymcglm import FitWarning, Identity, InputError, Known, Matern, RandomEffects, mcglm
from pymcglm.moments.estimator import batches, low_rank
from pymcglm.moments.factors import crossing, end_to_end
from pymcglm.moments.fitted import robust
from pymcglm.report.cli import main
from tests.moments.test_equations import Both, assert_matrices_close
from tests.random_models import random_model

FORMS = [
    ("intercept", 1, "OrderedSpace"),
    ("intercept", 3, "OrderedSpace"),
    ("slope", 1, "OrderedSpace"),
    ("slope", 2, "OrderedSpace"),
    ("two slopes", 2, "OrderedSpace"),
    ("crossed", 1, "CrossedSpace"),
    ("crossed slopes", 1, "CrossedSpace"),
    ("nested", 1, "CrossedSpace"),
]


def choose(monkeypatch, low):
    monkeypatch.setattr(low_rank, "LEAST_SIZE", 0 if low else 10**9)
    monkeypatch.setattr(low_rank, "LEAST_WORK", 0)
    monkeypatch.setattr(batches, "LOW_RANK_FROM", 10**9)
    monkeypatch.setattr(robust, "PROJECTED_FROM", 10**9)


def space_of(batched):
    return type(batched.system.batches[0].space).__name__


def model_of(seed, structure, responses):
    model = random_model(seed, 8, (2, 6), responses, structure)
    ours = [replace(each, covariance="identity") for each in model.responses]
    dense = [replace(each, covariance="identity") for each in model.dense]
    return replace(model, responses=ours, dense=dense)


def vary_the_storage(monkeypatch, seed):
    """Small tests would otherwise meet only one form of the cells, sums and batches."""
    if seed % 2:
        monkeypatch.setattr(crossing, "_FEW_CELLS", 0)
        monkeypatch.setattr(crossing, "_FILLED", 2)
        monkeypatch.setattr(crossing, "_PANEL", 3)
        monkeypatch.setattr(end_to_end, "_LONG_RUN", 0)
    if seed % 3 == 0:
        monkeypatch.setattr(low_rank, "_ROWS_PER_BATCH", 12)


@pytest.mark.parametrize(("structure", "responses", "space"), FORMS)
@pytest.mark.parametrize("seed", range(6))
def test_equations_and_godambe(structure, responses, space, seed, monkeypatch):
    model = model_of(seed, structure, responses)
    choose(monkeypatch, low=False)
    plain = Both(model)
    choose(monkeypatch, low=True)
    vary_the_storage(monkeypatch, seed)
    both = Both(model)
    assert (space_of(plain.batched), space_of(both.batched)) == ("DenseSpace", space)
    both.check_equations()
    assert_allclose(both.equations.deviance, plain.equations.deviance, 1e-11)
    both.check_exact_covariance(both.dense.summed_over(both.batched.model.blocks.block), 1)
    assert_matrices_close(both.godambe(0)[0], plain.godambe(0)[0])
    if responses == 1:
        assert_matrices_close(Both(model, "r").godambe()[0], both.dense.covariance_as_in_r())


@pytest.mark.parametrize(("structure", "responses", "space"), FORMS)
def test_taus_of_any_sign_up_to_the_boundary(structure, responses, space, monkeypatch):
    """Along random lines, both forms agree until they leave the region, at the same point."""
    moved = set()
    for seed in range(2):
        model, rng = model_of(seed, structure, responses), np.random.default_rng(seed)
        choose(monkeypatch, low=False)
        plain = Both(model)
        choose(monkeypatch, low=True)
        vary_the_storage(monkeypatch, seed)
        ours, slot = Both(model).batched.system, plain.batched.layout.slots[0]
        for line in range(4):
            step = np.zeros(len(model.theta))
            step[slot.tau] = rng.normal(size=len(slot.tau_transform))
            step[slot.tau.start + line % 2] = -3

            def at(system, length, step=step, model=model):
                return system.evaluate(system.layout.working(model.theta + length * step))

            inside, outside = 0.0, 4.0
            for _ in range(12):
                middle = (inside + outside) / 2
                is_valid = at(plain.batched.system, middle) is not None
                inside, outside = (middle, outside) if is_valid else (inside, middle)
            assert (at(ours, outside) is None) == (at(plain.batched.system, outside) is None)
            for length in (0.6 * inside, 0.995 * inside):
                low, dense = at(ours, length), at(plain.batched.system, length)
                assert_matrices_close(low.lambda_information, dense.lambda_information)
                assert_allclose(low.psi, dense.psi, rtol=1e-6, atol=1e-7 * abs(dense.psi).max())
                roots = ours.each(lambda _, white: white.factored[0].root, low.theta)
                moved |= {tuple(root.henderson.sources) for root in roots}
    if space == "CrossedSpace":  # some group, or some row, was not positive definite by itself
        assert max(map(len, moved)) > 2


def test_a_variance_of_exactly_zero_loses_no_digits(monkeypatch):
    choose(monkeypatch, low=True)
    for zeros in ([-1], [-2], [-1, -2]):
        model = model_of(1, "crossed", 1)
        model.theta[zeros] = 0
        Both(model).check_equations()


def study(seed=3, groups=9):
    rng = np.random.default_rng(seed)
    g = rng.permutation(np.repeat(np.arange(groups), rng.integers(8, 25, groups)))
    x, item, noise = rng.normal(size=len(g)), rng.integers(7, size=len(g)), rng.normal(size=len(g))
    shared = rng.normal(size=groups)[g] * (1 + 0.4 * x) + rng.normal(size=7)[item]
    data = pd.DataFrame({"g": g, "item": item, "x": x, "arm": g % 2, "w": 1.5 + g % 3})
    return data.assign(
        room=10 * g + item % 3,
        y=x + shared + noise,
        z=rng.normal(size=groups)[g] + noise + rng.normal(size=len(g)),
        count=rng.poisson(np.exp(2 + 0.5 * x + 0.2 * shared + 0.3 * noise + 0.4 * (g % 3))),
    )


COUNTS = {"link": "log", "variance": "tweedie", "power": "estimate"}
FITS = {
    "slope": ("y ~ x + arm + (x | g)", {}),
    "weighted": ("y ~ x + arm + (x || g)", {"weights": "w"}),
    "two": ("cbind(y, z) ~ x + arm + (1 | g)", {}),
    "mixed": (["y ~ x + arm + (1 | g)", "z ~ x"], {}),
    "power": ("count ~ x + arm + (1 | g)", COUNTS),
    "added": ("count ~ x + arm + (1 | g)", {"link": "log", "variance": "poisson_tweedie"}),
    "nested": ("y ~ x + arm + (1 | g) + (1 | room)", {"weights": "w"}),
    "crossed": ("y ~ x + arm + (x | g) + (1 | item)", {}),
    "crossed counts": ("count ~ x + arm + (1 | g) + (1 | item)", COUNTS),
}


def all_that_follows(fit, data):
    new = data.head(12).drop(columns=["y", "z", "count"])
    new = new.assign(x=0.5, g=new["g"].where(new.index % 4 > 0, 99))
    tau = fit.params.index[fit.params.index.str.contains(r"tau\(g\)")][0]
    found = {
        "tidy": fit.tidy(),
        "kr": fit.with_cov("kr").tidy(),
        "ratio": pd.DataFrame([[(t := fit.lr_test(f"{tau} = 0.3")).statistic, t.pvalue]]),
        "pearson": fit.residuals("pearson"),
        "effects": fit.random_effects(),
        "old rows": fit.predict(conditional=True, interval="prediction"),
        "new rows": fit.predict(new, conditional=True, interval="prediction"),
        "group": fit.fitted_covariance(3),
        "covariance": pd.DataFrame(fit.fitted_covariance().toarray()),
    }
    if fit._fitted.batched.census.blocks > 1:
        found |= {kind: fit.with_cov(kind).tidy() for kind in ("cr0", "cr2", "cr3")}
    return {name: pd.DataFrame(each).select_dtypes("number") for name, each in found.items()}


@pytest.mark.filterwarnings("ignore:.*negative variance")
@pytest.mark.parametrize("name", FITS)
def test_all_that_follows_from_a_fit(name, monkeypatch):
    (formula, options), data = FITS[name], study()
    choose(monkeypatch, low=False)
    plain = mcglm(formula, data, **options)
    expected = all_that_follows(plain, data)
    choose(monkeypatch, low=True)
    monkeypatch.setattr(low_rank, "_ROWS_PER_BATCH", 60)
    fit = mcglm(formula, data, **options)
    assert fit._fitted.batched.is_low_rank and not plain._fitted.batched.is_low_rank
    for what, ours in all_that_follows(fit, data).items():
        assert_allclose(ours, expected[what], rtol=2e-6, atol=1e-8, err_msg=what)
    ours, theirs = (each.residuals("whitened").to_numpy() for each in (fit, plain))
    assert_allclose(np.sum(ours**2), np.sum(theirs**2), 1e-7)
    if space_of(fit._fitted.batched) == "OrderedSpace":
        assert_allclose(ours, theirs, atol=1e-7)


def test_cr2_of_large_clusters_equals_that_from_their_whole_matrices(monkeypatch):
    data = study(1, 40).assign(site=lambda d: d["g"] % 3, only=lambda d: d["x"] * (d["g"] % 3 == 0))
    fit = mcglm("count ~ x + only + arm + (1 | g)", data, link="log", variance="tweedie")
    tables = []
    for least in (10**9, 1):
        monkeypatch.setattr(robust, "PROJECTED_FROM", least)
        tables.append(fit.with_cov("cr2", cluster="site").tidy().select_dtypes("number"))
    assert_allclose(*tables, rtol=1e-6)


@pytest.mark.parametrize("terms", ["(x | g)", "(1 | g) + (1 | item)"])
def test_large_blocks_whose_overlaps_take_only_some_pairs(terms, monkeypatch):
    rng, g = np.random.default_rng(0), np.arange(1050) % 3
    data = pd.DataFrame({"g": g, "x": rng.normal(size=1050), "item": rng.integers(30, size=1050)})
    shared = np.array([-1, 0, 2])[g] + np.array([1, -1, 0.5])[g] * data["x"]
    data["y"] = shared + rng.normal(size=30)[data["item"]] + rng.standard_t(5, 1050)
    fit = mcglm(f"y ~ 1 + {terms}", data)
    choose(monkeypatch, low=False)
    plain = mcglm(f"y ~ 1 + {terms}", data, start=fit.params)
    assert fit._fitted.batched.is_low_rank and "diagonal cumulants" in str(fit.summary())
    assert_allclose(fit.bse, plain.bse, rtol=1e-5)


def test_matrices_given_entry_by_entry_are_recognised(monkeypatch):
    data = study()
    same = [np.equal.outer(*[data[name].to_numpy()] * 2) * 1.0 for name in ("g", "item")]
    choose(monkeypatch, low=False)
    expected = mcglm("y ~ x + (1 | g) + (1 | item)", data).params
    choose(monkeypatch, low=True)
    fit = mcglm("y ~ x", data, structure=Known([np.eye(len(data)), *same]))
    assert space_of(fit._fitted.batched) == "CrossedSpace"
    assert_allclose(fit.params, expected, 1e-7)


def test_a_repeated_term_and_a_far_origin(monkeypatch):
    choose(monkeypatch, low=True)
    data = study(groups=20).assign(twin=lambda d: -d["g"], month=lambda d: 202_400 + d["x"])
    with pytest.raises(InputError, match="'twin' is a combination of 'g'"):
        mcglm("y ~ x + (1 | g) + (1 | twin) + (1 | item)", data)
    for rest in ("", " + (1 | item)"):
        near, far = (mcglm(f"y ~ x + ({slope} | g){rest}", data) for slope in ("x", "month"))
        assert_allclose(far.params.iloc[[0, 1, 2, 4]], near.params.iloc[[0, 1, 2, 4]], 1e-6)


def test_a_balanced_crossed_design_has_the_estimates_of_its_anova():
    rng = np.random.default_rng(0)
    y = rng.normal(size=(300, 1)) + rng.normal(size=(300, 40))
    y -= 0.8 * (y.mean(axis=0) - y.mean())  # so that the columns' tau is negative
    rows, columns = np.indices(y.shape).reshape(2, -1)
    fit = mcglm("y ~ 1 + (1 | a) + (1 | b)", {"y": y.ravel(), "a": rows, "b": columns})
    error = np.sum((y - y.mean(0) - y.mean(1)[:, None] + y.mean()) ** 2) / (299 * 39)
    taus = [error, y.mean(1).var(ddof=1) - error / 40, y.mean(0).var(ddof=1) - error / 300]
    assert taus[2] < 0
    assert_allclose(fit.params.iloc[1:], taus, 1e-7)
    with pytest.raises(InputError, match=r"needs every entry .* 12,000 rows"):
        fit._fitted.dense("This")


@pytest.mark.parametrize(
    ("formula", "structure", "cause"),
    [
        ("cbind(y, z) ~ x", RandomEffects("g") + RandomEffects("item"), "only with one response"),
        ("y ~ x", Matern(["x", "z"]), "it has no low rank"),
    ],
)
def test_a_slow_dense_fit_says_so_before_it_starts(formula, structure, cause, monkeypatch):
    monkeypatch.setattr("pymcglm.moments.estimator.cost._PER_OPERATION", 1e-7)
    monkeypatch.setattr("pymcglm.moments.solver.fit.attempt", None)
    with pytest.raises(FitWarning, match=rf"may take \d+ minutes.* rows into one block.*{cause}"):
        mcglm(formula, study(groups=16), structure=Identity() + structure)


def test_the_command_line_says_so_before_it_starts(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr("pymcglm.moments.estimator.cost._PER_OPERATION", 1e-7)
    said = []

    def stop(*arguments):
        said.append(capsys.readouterr().err)
        raise InputError("Stopped.")

    monkeypatch.setattr("pymcglm.moments.solver.fit.attempt", stop)
    study(groups=16).to_csv(path := tmp_path / "study.csv", index=False)
    main(["report", str(path), "-f", "cbind(y, z) ~ x + (1 | g) + (1 | item)"])
    assert said[0].startswith("pymcglm: This fit may take")
    assert "RandomEffects('g') and RandomEffects('item') join" in said[0]


@pytest.mark.parametrize("formula", ["cbind(y, z) ~ x + (1 | g)", "y ~ x + (1 | g / room)"])
def test_on_dask(formula, monkeypatch):
    import dask
    import dask.dataframe

    choose(monkeypatch, low=False)
    expected = mcglm(formula, data := study(groups=20))
    choose(monkeypatch, low=True)
    with dask.config.set(scheduler="synchronous"):
        fit = mcglm(formula, dask.dataframe.from_pandas(data, npartitions=3))
        assert fit._fitted.batched.is_low_rank
        for kind in ("model", "cr2"):
            assert_allclose(fit.with_cov(kind).bse, expected.with_cov(kind).bse, 1e-6)


def test_errors_of_variances_far_apart_are_right_or_come_with_a_warning():
    rng = np.random.default_rng(0)
    effects, noise = rng.normal(size=(20, 1)) + rng.normal(size=15), rng.normal(size=(20, 15))
    data = dict(zip("ab", np.indices(noise.shape).reshape(2, -1), strict=True))

    def error(spread):
        y = (spread * effects + noise).ravel()
        return mcglm("y ~ (1 | a) + (1 | b)", data | {"y": y}).bse["tau(identity)"]

    assert_allclose(error(100), error(30), 1e-3)
    with pytest.warns(FitWarning, match="rounding may move"):
        error(1000)
