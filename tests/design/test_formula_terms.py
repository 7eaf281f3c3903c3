"""lme4's and mmrm's terms, and glm's families, mean what they mean there."""

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose

from pymcglm import AR1, FitWarning, Identity, InputError, RandomEffects, Response, mcglm, symmetric
from pymcglm.moments.model.stated import with_defaults
from pymcglm.report.cli import main


def read(formula, **keywords):
    return with_defaults(formula, Response("", **keywords))[0]


@pytest.mark.parametrize(
    ("formula", "mean", "structure"),
    [
        ("y ~ (1 | id)", "y ~ 1", "Identity() + RandomEffects('id')"),
        ("y ~ (1|id) - 1 + x", "y ~ - 1 + x", "Identity() + RandomEffects('id')"),
        ("y ~ x + (x | a/b)", "y ~ x", "Identity() + RandomEffects('a/b', slopes='x')"),
        (
            "y ~ a*b + (1 + x || `my id`) + offset(o)",
            "y ~ a * b + offset(o)",
            "Identity() + RandomEffects('`my id`', slopes='x', correlated=False)",
        ),
        (
            "y ~ (1 | a:b) + (0 + x | a)",
            "y ~ 1",
            "Identity() + RandomEffects('a:b') + RandomEffects('a', slopes='x', intercept=False)",
        ),
        ("y ~ x + (1 | id) + ar1(t | id)", "y ~ x", "RandomEffects('id') + AR1('id', 't')"),
        ("cbind(y, z) ~ toeph(factor(t) | a:b)", "cbind(y, z) ~ 1", "toeph(factor(t) | a:b)"),
        ("y~I(a | b)", "y~I(a | b)", "None"),
    ],
)
def test_terms_move_to_the_structure(formula, mean, structure):
    response = read(formula)
    assert (response.formula, repr(response.structure)) == (mean, structure)


def test_terms_add_to_a_given_structure():
    for given, expected in [
        (AR1("id", "t"), "AR1('id', 't') + RandomEffects('id')"),
        (Identity() + RandomEffects("id"), "Identity() + RandomEffects('id')"),
        (RandomEffects("a"), "Identity() + RandomEffects('a') + RandomEffects('id')"),
    ]:
        assert repr(read("y ~ (1 | id)", structure=given).structure) == expected


@pytest.mark.parametrize(
    ("right", "message"),
    [
        ("x | subject", r"add random effects as \+ \(x \| subject\)"),
        ("x * (1 | subject)", "not a term of the mean"),
        ("x - (1 | subject)", "not a term of the mean"),
        ("x:us(time | subject)", "is a term by itself"),
        ("(0 | subject)", "has no effect"),
        ("(1 | subject + arm)", "cannot hold"),
        ("ar1(time + 0 | subject)", "glmmTMB"),
        ("us(time | arm / subject)", "a covariance in each arm"),
        ("us(time | subject) + cs(time | subject)", "2 residual covariances"),
        ("us(x | subject)", "from 2 to 60 occasions"),
        ("cs(time | arm)", "repeated within a group"),
        ("I(x > 0 || x < -1)", "logical 'or' as"),
    ],
)
def test_other_spellings_are_refused(trial, right, message):
    with pytest.raises(InputError, match=message):
        mcglm(f"level ~ {right}", trial)


def test_a_likelihood_model_points_to_mcglm(trial):
    with pytest.raises(InputError, match="In mcglm"):
        symmetric("level ~ x + (1 | subject)", trial)


@pytest.mark.filterwarnings("ignore:The Inverse")
@pytest.mark.parametrize(
    ("response", "family", "theirs"),
    [
        ("count", "poisson", sm.families.Poisson()),
        ("size", "Gamma", sm.families.Gamma()),
        ("size", 'Gamma(link = "log")', sm.families.Gamma(sm.families.links.Log())),
        ("size", "inverse.gaussian()", sm.families.InverseGaussian()),
        ("I(x > level - 5)", "binomial(probit)", sm.families.Binomial(sm.families.links.Probit())),
    ],
)
def test_a_family_is_glms_with_its_dispersion_estimated(trial, response, family, theirs):
    values = trial.eval(response.removeprefix("I")).astype(float)
    glm = sm.GLM(values, sm.add_constant(trial["time"]), theirs).fit(scale="X2", tol=1e-13)
    for given in (family, theirs):
        fit = mcglm(f"{response} ~ time", trial, family=given)
        assert_allclose([fit.params[:2], fit.bse[:2]], [glm.params, glm.bse], 1e-6)
    assert "The dispersion is estimated" in str(fit.summary())


def test_cbind_is_successes_and_failures(trial):
    trial.loc[[3, 8], ["hits", "size"]] = 0
    fit = mcglm("cbind(hits, size - hits) ~ x", trial, family="binomial")
    used = trial[trial["size"] > 0]
    counts = np.column_stack([used["hits"], used["size"] - used["hits"]])
    glm = sm.GLM(counts, sm.add_constant(used["x"]), sm.families.Binomial()).fit(tol=1e-13)
    assert_allclose(fit.params[:2], glm.params, 1e-7)
    assert_allclose(fit.bse[:2], glm.bse * np.sqrt(glm.pearson_chi2 / glm.df_resid), 1e-6)
    assert fit.nobs == 158
    assert fit.predict({"x": [0.0]}).shape == (1, 1)
    with pytest.raises(InputError, match="is negative"):
        mcglm("cbind(hits, hits - size) ~ x", trial, family="binomial")
    with pytest.warns(FitWarning, match="For two yes/no responses, list them"):
        mcglm("cbind(x > 0, level > 5) ~ time", trial, family="binomial")


def test_a_family_is_inherited_whole():
    listed = ["a ~ 1", Response("b ~ 1", family="poisson"), Response("c ~ 1", variance="tweedie")]
    filled = with_defaults([*listed, Response("d ~ 1", "log")], Response("", family="Gamma"))
    assert [(each.link, each.variance, each.power) for each in filled] == [
        ("inverse", "tweedie", 2),
        ("log", "tweedie", None),
        (None, "tweedie", None),
        ("log", "tweedie", 2),
    ]
    for keywords, message in [
        ({"family": "poisson", "power": 2}, "settles the variance"),
        ({"family": "poisson(sqrt)", "link": "log"}, "Give one"),
        ({"family": "negative.binomial"}, "variance='poisson_tweedie', power=2"),
        ({"family": 3}, "Unknown family"),
    ]:
        with pytest.raises(InputError, match=message):
            read("y ~ x", **keywords)


def test_the_command_and_analysis_files_take_them(trial, tmp_path, capsys):
    trial.to_csv(tmp_path / "trial.csv", index=False)
    formula = "count ~ x + (1 | subject) + ar1(time | subject)"
    flags = ["-f", formula, "--family", "poisson", "--no-plots"]
    assert main(["report", str(tmp_path / "trial.csv"), *flags]) == 0
    assert "phi(ar1)" in capsys.readouterr().out
    (tmp_path / "a.toml").write_text(
        '[data]\nfile = "trial.csv"\n[model]\nformula = "level ~ x"\nfamily = "Gamma(link = log)"\n'
        'structure = "Identity() + Matern(c(time, x), subject, smoothness = 1.5)"'
    )
    main(["report", str(tmp_path / "a.toml"), "--no-plots"])
    assert "range(matern)" in capsys.readouterr().out
    assert "unlike glmer's" in str(mcglm(formula, trial, family="poisson").summary())
