"""The models that are run in both languages, in the format of the saved answers."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymcglm import datasets
from validation import simulated
from validation.saved import Case

DATA: dict[str, Callable[[], pd.DataFrame]] = {
    "trial": simulated.trial,
    "twins": simulated.twins,
    "field": simulated.field,
    "lifetimes": partial(simulated.unbalanced, 0),
    "penguins": lambda: datasets.load("penguins").dropna()[::3].reset_index(drop=True),
    **{name: partial(datasets.load, name) for name in ("cane", "nitrofen", "poisons", "bearings")},
}

_EVERY_FIT = [
    "parameters", "beta_names", "estimates", "std_errors", "vcov", "confint", "fitted_head",
    "pearson_residuals_head", "standardized_residuals_head", "summary", "gof", "criteria", "ESS",
    "anova", "mc_anova_I", "mc_anova_II", "mc_anova_III",
]  # fmt: skip
_JOINT = ["mc_manova", "mc_manova_I", "mc_manova_II", "mc_manova_III"]
# What each entry of `checks` asks for: of any fit, and of a fit with several responses.
_ASKS = {
    "effect": (["mc_multcomp"], ["mc_mult_multcomp"]),
    "hypothesis": (["mc_linear_hypothesis"], []),
    "p_var": (["mc_anova_dispersion", "mc_anova_disp"], ["mc_manova_dispersion", "mc_manova_disp"]),
    "cluster": (["mc_robust_std", "mc_bias_corrected_std", "GOSHO", "RJC"], []),
    "stacked_cluster": (["mc_robust_std", "mc_bias_corrected_std", "GOSHO", "RJC"], []),
    "sic_scope": (["mc_sic"], []),
    "sic_matrices": (["mc_sic_covariance"], []),
    "conditional": (["mc_conditional_test"], []),
    "autocorrelation": (["mc_compute_rho"], []),
    "initial": (["initial_tau"], []),
}


def wanted_results(case: Case) -> list[str]:
    rights = [formula.split("~")[1] for formula in case["call"]["linear_pred"]]
    joint = len(rights) > 1 and len(set(rights)) == 1
    asked = [key for check in case["checks"] for key in _ASKS[check][0] + _ASKS[check][1] * joint]
    return _EVERY_FIT + _JOINT * joint + asked


def builder(name: str, **arguments: Any) -> list[dict[str, Any]]:
    return [{"call": name, **arguments}]


ID = builder("mc_id")
SERIAL = {"id": "subject", "time": "time"}


def grouped(column: str = "subject") -> list[dict[str, Any]]:
    return ID + builder("mc_mixed", formula=f"~ 0 + {column}")


def response(formula: str, link: str = "identity", variance: str = "constant", **more: Any) -> Case:
    defaults = {"matrix_pred": ID, "covariance": "identity", "power_fixed": True}
    plain = {
        "linear_pred": formula,
        "link": link,
        "variance": variance,
        "offset": None,
        "Ntrial": None,
    }
    return defaults | plain | more


def model(data: str, *responses: Case, call: Case | None = None, **checks: Any) -> Case:
    by_argument = {key: [each[key] for each in responses] for key in responses[0]}
    return {"data": data, "call": by_argument | (call or {}), "checks": checks}


def _level(matrices: list[dict[str, Any]], covariance: str = "identity", **checks: Any) -> Case:
    own = response("level ~ x + arm", matrix_pred=matrices, covariance=covariance)
    return model("trial", own, **checks)


def own_models() -> dict[str, Case]:
    """On bundled and simulated data. These are the ones that `record` saves."""
    count = partial(response, "count ~ x + arm", "log")
    share = partial(response, "share ~ x + arm", variance="binomialP", Ntrial="size")
    twin = partial(builder, "mc_twin", **{"id": "pair", "twin.id": "twin", "type": "zyg"})
    cases = {
        f"link_{g}": model("trial", share(g))
        for g in ("logit", "probit", "cauchit", "cloglog", "loglog")
    }
    for name, g in [("sqrt", "sqrt"), ("inverse", "inverse"), ("inverse_square", "1/mu^2")]:
        cases[f"link_{name}"] = model("trial", response("amount ~ x + gender", g, "tweedie"))
    for v in ("tweedie", "poisson_tweedie", "geom_tweedie"):
        cases[f"{v}_fixed"] = model("trial", count(v, offset="log(size)"), initial=True)
        cases[f"{v}_free"] = model("trial", count(v, power_fixed=False))
    for v in ("binomialP", "binomialPQ"):
        cases[f"{v}_free"] = model(
            "trial", response("score ~ x", "logit", v, power_fixed=False), initial=True
        )
    for kind in ("full", "flex", "uns"):
        cases[f"twin_{kind}"] = model("twins", response("y ~ x", matrix_pred=twin(structure=kind)))
    car = partial(builder, "mc_car", list_neigh=simulated.neighbours())
    spread = builder("mc_dglm", formula="~ arm", id="subject")
    lags = builder("mc_ma", **SERIAL, order=1) + builder("mc_ma", **SERIAL, order=2)
    both = {"matrix_pred": grouped()}
    return cases | {
        "power_fixed_at_2": model(
            "poisons",
            response("time ~ poison * treat", "log", "tweedie"),
            call={"control_initial": {"power": [[2]]}},
            effect=[["treat"], ["poison", "treat"]],
        ),
        "exchangeable": model(
            "trial",
            count("tweedie", power_fixed=False, **both),
            cluster="subject",
            sic_scope=["u", "gender", "u + gender", "x:arm"],
            conditional={"parameters": ["power11", "tau11", "tau12"], "test": [2, 3], "fixed": [1]},
        ),
        "independent_scores": model(
            "trial", count("tweedie"), cluster="subject", sic_matrices=lags
        ),
        "grouped_scores": model("trial", count("tweedie", **both), sic_matrices=lags),
        "weighted": model("trial", count("tweedie", **both), call={"weights": ["w"]}),
        "uncorrected": model(
            "trial", count("tweedie", **both), call={"control_algorithm": {"correct": False}}
        ),
        "random_slope": _level(
            ID + builder("mc_mixed", formula="~ 0 + subject/u"), p_var=[0, 1, 2, 2]
        ),
        "moving_average": _level(
            ID + lags, hypothesis=[["tau12 = tau13"], ["beta11 = 1", "beta12 = 0"]]
        ),
        "random_walk": _level(
            builder("mc_rw", **SERIAL, order=1, proper=True), "inverse", initial=True
        ),
        "random_walk_2": _level(ID + builder("mc_rw", **SERIAL, order=2), "inverse"),
        "distance": _level(ID + builder("mc_dist", **SERIAL)),
        "unstructured": _level(ID + builder("mc_ns", id="subject")),
        "unstructured_by_group": _level(
            ID + builder("mc_ns", id="subject", group="gender", marca="f")
        ),
        "double_glm": _level(spread, "expm", p_var=[0, 1, 1], initial=True),
        "expm_exchangeable": _level(grouped(), "expm"),
        "car": model(
            "field",
            response("y ~ x", matrix_pred=car(), covariance="inverse"),
            autocorrelation=True,
        ),
        "car_intrinsic": model(
            "field", response("y ~ x", matrix_pred=ID + car(intrinsic=True), covariance="inverse")
        ),
        "three_kinds": model(
            "trial",
            count("poisson_tweedie", **both),
            share("logit", **both),
            response("level ~ x + arm", covariance="inverse", **both),
            effect=[["arm"]],
            p_var=[0, 1],
            hypothesis=[["beta11 = beta21"]],
        ),
        "different_predictors": model(
            "trial",
            count("tweedie", **both),
            response("level ~ poly(x, 2) + gender"),
            stacked_cluster="subject",
        ),
        "penguins": model(
            "penguins",
            *(response(f"{y} ~ species * sex") for y in ("bill_length_mm", "bill_depth_mm")),
            effect=[["species"], ["species", "sex"]],
        ),
        "nitrofen": model(
            "nitrofen", *(response(f"brood{k} ~ conc", "log", "tweedie") for k in (1, 2, 3))
        ),
        "cane": model(
            "cane",
            response(
                "shoots ~ block",
                "log",
                "tweedie",
                offset="log(stems)",
                matrix_pred=grouped("variety"),
            ),
            response(
                "I(diseased/shoots) ~ block",
                "logit",
                "binomialP",
                Ntrial="shoots",
                matrix_pred=grouped("variety"),
            ),
        ),
    }


def package_models() -> dict[str, Case]:
    """On data that R's packages bring, which are read from R and never saved."""
    soya = "~ block + water + pot"
    return {
        "epil": model(
            "MASS::epil",
            response(
                "y ~ lbase * trt + V4", "log", "tweedie", matrix_pred=grouped("factor(subject)")
            ),
        ),
        "quine": model(
            "MASS::quine",
            response("Days ~ Eth * Age + Sex", "log", "poisson_tweedie"),
            effect=[["Age"]],
        ),
        "Orthodont": model(
            "nlme::Orthodont", response("distance ~ age + Sex", matrix_pred=grouped("Subject"))
        ),
        "iris": model(
            "datasets::iris", *(response(f"Sepal.{y} ~ Species") for y in ("Length", "Width"))
        ),
        "soya": model(
            "mcglm::soya", response(f"grain {soya}"), response(f"seeds {soya}", "log", "tweedie")
        ),
    }


def random_model(seed: int) -> tuple[Case, pd.DataFrame]:
    rng = np.random.default_rng(seed)

    def pick(*options: Any) -> Any:
        return options[rng.integers(len(options))]

    right = pick("x", "x + arm", "x * gender", "arm + poly(u, 2)", "arm * gender + x")
    kinds = [
        response(f"count ~ {right}", "log", pick("tweedie", "poisson_tweedie")),
        response(f"amount ~ {right}", pick("log", "sqrt", "identity"), "tweedie"),
        response(f"level ~ {right}"),
        response(
            f"share ~ {right}", pick("logit", "probit", "cloglog"), "binomialP", Ntrial="size"
        ),
    ]
    structures = [ID, grouped(), ID + builder("mc_ma", **SERIAL), ID + builder("mc_dist", **SERIAL)]
    chosen = [
        kinds[k] | {"matrix_pred": pick(*structures)}
        for k in rng.permutation(4)[: rng.integers(1, 4)]
    ]
    return model("random", *chosen), simulated.trial(100 + seed)


def survival_models() -> dict[str, tuple[Case, str, dict[str, str]]]:
    """A call of `gumbel`; and survreg's right-hand side, with the sources of its two columns."""

    def case(data: str, formula: str, event: str) -> Case:
        censoring = {"type": "right", "event": event}
        return {
            "data": data,
            "call": {"model": "gumbel", "formula": formula, "censoring": censoring},
        }

    return {
        "lifetimes": (case("lifetimes", "time ~ x + a * b", "failed"), "x + a * b", {}),
        "bearings": (
            case("bearings", "time8 ~ stress", "failed8"),
            "stress",
            {"time": "time8", "failed": "failed8"},
        ),
    }
