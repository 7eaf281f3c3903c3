"""Empty cells and nested factors."""

import itertools
import pickle

import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymcglm as pm
from pymcglm import FitWarning, InputError, mcglm, plots, rcompat
from pymcglm._quiet import held_warnings
from tests.conftest import fault, read_fixture
from validation.peers.comparisons import LAYOUTS, gappy_layout

R = read_fixture("comparisons.json")
DATA = gappy_layout(0)
GAP = fault("empty_cell")


@pytest.fixture(scope="module")
def fit():
    """Its cell (c, w) is empty."""
    return mcglm("y2 ~ A * r", GAP)


@pytest.mark.parametrize("check", LAYOUTS, ids=lambda check: check.name)
def test_equals_lm_car_and_emmeans(check):
    outcome = check.against(R[check.name], DATA, check.name)
    assert outcome.verdict == "agrees", outcome.remark


@pytest.mark.parametrize(
    ("formula", "expected"),
    [("y ~ A/B", [0.005057, 1.729]), ("y2 ~ A*r", [0.08556, 0.7063, 2.032]), ("y ~ A:r", [1.298])],
)
def test_the_f_tests_of_r(formula, expected):
    assert_allclose(mcglm(formula, GAP).anova(test="F").frame["statistic"], expected, rtol=4e-4)


def indicators(data, terms):
    """A column for each cell of each term, with no contrasts."""
    parts = {name: data[name].to_numpy(str)[:, None] for name in "abc"}
    parts = {name: own == np.unique(own) for name, own in parts.items()}
    parts["x"], columns = data["x"].to_numpy()[:, None], [np.ones((len(data), 1))]
    for term in terms:
        columns.append(columns[0])
        for name in term:
            columns[-1] = (columns[-1][:, None] * parts[name][..., None]).reshape(len(data), -1)
    return np.hstack(columns)


@pytest.mark.parametrize("seed", range(12))
def test_random_layouts_equal_least_squares(seed):
    rng = np.random.default_rng(seed)
    levels = [[f"{name}{k}" for k in range(rng.integers(2, 4))] for name in "abc"]
    grid = pd.DataFrame(itertools.product(*levels), columns=list("abc")).assign(x=0.7)
    present = rng.permutation(len(grid))[: int(len(grid) * rng.uniform(0.6, 0.9))]
    data = grid.iloc[present.repeat(rng.integers(1, 6, len(present)))].reset_index(drop=True)
    data = data.assign(
        x=rng.normal(size=len(data)) + 1000 * (seed % 2), y=rng.normal(size=len(data))
    )
    terms = ["a", "b", "c", "x", *rng.choice(["ab", "ac", "bc", "ax"], 3, replace=False)]
    terms += ["abc"] * ("ax" not in terms)
    coding = ["contr.treatment", "contr.sum", "contr.poly"][seed % 3]
    model = mcglm("y ~ " + " + ".join(map(":".join, terms)), data, contrasts=coding)

    def solved(own):
        matrix = indicators(data, own)
        beta, _, rank, _ = np.linalg.lstsq(matrix, data["y"], rcond=1e-11)
        return np.array([np.sum((data["y"] - matrix @ beta) ** 2), len(data) - rank])

    for kind in (1, 2):
        table = model.anova(kind, test="F").frame.set_index("term")
        for place, term in enumerate(terms):
            rest = terms[:place] if kind == 1 else [t for t in terms if not set(term) <= set(t)]
            squares, df = solved(rest) - solved([*rest, term])
            assert table["df"].get(":".join(term), 0) == df
            if df:
                expected = squares / df / np.divide(*solved(terms))
                assert_allclose(table.loc[":".join(term), "statistic"], expected, rtol=1e-5)
    grid = grid[grid.isin({name: set(data[name]) for name in "abc"}).sum(axis=1) == 3]
    grid = grid.assign(x=data["x"].mean())
    fitted, new = np.split(indicators(pd.concat([data, grid]), terms), [len(data)])
    weights = new @ np.linalg.pinv(fitted, 1e-11)
    expected = np.where(
        np.abs(weights @ fitted - new).max(axis=1) < 1e-6, weights @ data["y"], np.nan
    )
    with held_warnings() as warnings:
        assert_allclose(model.predict(grid)["y"], expected, atol=1e-6)
    assert bool(warnings) == np.isnan(expected).any()


def test_what_is_left_out_is_named(fit):
    for table in (fit.summary(), fit.anova(), fit.pairwise("A", by="r")):
        assert "aliased by an empty cell or a nested factor: 'Ac:rw'." in str(table)
    both = pm.symmetric("y2 ~ A * r", GAP, dispersion="~ A + B")
    assert "'Ac:rw'" in str(both.summary())
    assert "'phi:Bbw', 'phi:Bcv'" in str(both.summary())


def test_type_3_is_given_only_where_it_is_defined():
    model = mcglm("y ~ a * b + c * x", DATA)
    table = model.anova(3, test="F")
    frame = table.frame.set_index("term")
    assert frame.index[frame["p_value"].isna()].tolist() == ["(Intercept)", "a", "b"]
    assert "No test of (Intercept), a, b" in str(table)
    by_cell = mcglm("y ~ plot + c * x", DATA).anova(3, test="F").frame.set_index("term")
    assert_allclose(
        frame.loc[["c", "x", "c:x"], "p_value"], by_cell.loc[["c", "x", "c:x"], "p_value"]
    )
    assert_allclose(frame.loc["a:b", "p_value"], model.anova(test="F").frame["p_value"][4])


def test_adjustments_count_only_what_can_be_estimated(fit):
    plain = fit.pairwise("r", by="A", adjust="none").frame
    for adjust in ("holm", "tukey", "mvt"):
        table = fit.pairwise("r", by="A", adjust=adjust)
        pd.testing.assert_frame_equal(table.frame[6:], plain[6:])
        assert "NaN marks what cannot be estimated" in str(table)
    assert plain["estimate"].isna().tolist() == [False] * 7 + [True] * 2
    means = fit.marginal_means("r", by="A", letters=True).frame
    assert means[["n", "letters"]][7:].to_numpy().tolist() == [[4, "a"], [0, ""]]
    assert fit.contrast("r", "poly").frame["estimate"].isna().all()


def test_a_hypothesis_on_a_column_that_was_left_out(fit):
    test = fit.wald_test("Ac:rw = 0")
    assert np.isnan(test.pvalue)
    assert "cannot be estimated" in str(test)
    with pytest.raises(InputError, match="'Ac:rw' was left out"):
        fit.lr_test("Ac:rw = 0")
    nested = mcglm("y ~ A + B", GAP)
    pairs = nested.pairwise("B", by="A", adjust="none").frame.set_index("term")
    assert_allclose(nested.wald_test("Bbu = Bbw", test="F").pvalue, pairs.loc["bu - bw", "p_value"])
    assert "held at zero" in str(nested.wald_test("Ab = 0"))


def test_other_tables_compare_the_same_models():
    data = DATA.assign(z=np.random.default_rng(1).normal(size=len(DATA)))
    exact = mcglm("y ~ a + plot + c", data).anova(test="F").frame
    both = mcglm("cbind(y, z) ~ a + plot + c", data)
    assert both.manova().frame["df"].tolist() == (2 * exact["df"]).tolist() == [0, 14, 2]
    by_cell = mcglm("cbind(y, z) ~ plot + c", data).manova(test="Pillai").frame
    assert_allclose(both.manova(test="Pillai").frame["value"][2], by_cell["value"][1])
    assert_allclose(both.with_cov("kr").anova().frame["p_value"][:3], exact["p_value"])
    ratios = pm.symmetric("y ~ a + plot + c", data).lr_anova().frame
    rise = exact["statistic"] * exact["df"] / exact["den_df"]
    assert_allclose(ratios["statistic"], len(data) * np.log1p(rise), rtol=1e-6)
    assert both.anova(effect_size=True).frame["partial_eta_sq"].isna().tolist()[:2] == [True, False]


def test_a_likelihood_model_predicts_no_empty_cell():
    new = pd.DataFrame({"A": ["c", "c"], "r": ["v", "w"]})
    with pytest.warns(FitWarning, match="1 row.*cannot be estimated"):
        found = pm.symmetric("y2 ~ A * r", GAP).predict(new)["y2"]
    assert_allclose(found, [GAP["y2"][GAP["B"] == "cv"].mean(), np.nan])


@pytest.mark.parametrize(
    "right", ["a * b + x + I(2 * x)", "a * b + as.numeric(plot)", "a + I(0 * x)"]
)
def test_collinear_covariates_are_still_an_error(right):
    with pytest.raises(InputError, match="collinear columns"):
        mcglm(f"y ~ {right}", DATA)


def test_score_tests_plots_reports_and_r(fit, tmp_path):
    additive = mcglm("y2 ~ A + r", GAP)
    assert additive.score_test("A:r").frame["df"].tolist() == [3]
    with pytest.raises(InputError, match="adds nothing"):
        fit.score_test("B")
    with pytest.raises(InputError, match="cannot be estimated by itself"):
        plots.partial_residuals(mcglm("y ~ A + B", GAP), "A")
    points = plots.marginal_means(fit, "A").axes[0].lines[0].get_ydata()
    assert np.isnan(points.astype(float)).tolist() == [False, False, True]
    fit.report(tmp_path / "report.md", plots=False)
    assert "Not computed" not in (tmp_path / "report.md").read_text(encoding="utf-8")
    for function in (rcompat.crosscheck, rcompat.mc_anova_III):
        with pytest.raises(InputError, match="R's mcglm cannot fit"):
            function(fit)


def tables(model):
    frames = model.anova(1).frame, model.anova(2).frame, model.marginal_means("site").frame
    return np.concatenate([frame.select_dtypes("number").to_numpy().ravel() for frame in frames])


def test_dask_decides_from_all_the_rows_and_saved_fits_remember(tmp_path):
    """One plot crosses into another site in a single row, which the sample does not have."""
    rng = np.random.default_rng(0)
    plot = np.arange(9000) % 6
    site = np.where(np.arange(9000) == 4443, 0, plot // 2)
    data = pd.DataFrame({"site": site, "plot": plot}).astype(str).assign(y=rng.normal(size=9000))
    whole, parts = (mcglm("y ~ site + plot", d) for d in (data, dd.from_pandas(data, 3)))
    assert whole.anova().frame["df"].tolist() == [1, 4]
    parts.save(tmp_path / "fit.mcglm")
    for same in (parts, pm.load(tmp_path / "fit.mcglm"), pickle.loads(pickle.dumps(whole))):
        assert_allclose(same.params, whole.params, atol=1e-9)
        assert_allclose(tables(same), tables(whole), atol=1e-7)
