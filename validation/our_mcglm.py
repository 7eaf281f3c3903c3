"""Run a saved call of R's mcglm through rcompat, and give results keyed as the saved ones are."""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd

from pymcglm import FitWarning, McGLMResult
from pymcglm import rcompat as r
from pymcglm.rcompat.verdicts import records
from validation.saved import Case


def build_matrices(builders: list[dict[str, Any]], data: pd.DataFrame) -> list[Any]:
    matrices = []
    for builder in builders:
        arguments = {
            key.replace(".", "_"): value for key, value in builder.items() if key != "call"
        }
        if builder["call"] != "mc_car":
            arguments["data"] = data
        matrices += getattr(r, builder["call"])(**arguments)
    return matrices


def fit_call(call: dict[str, Any], data: pd.DataFrame, with_controls: bool = True) -> McGLMResult:
    """Without the controls, only what defines the model is kept: `correct` and a fixed power."""
    arguments = call | {"matrix_pred": [build_matrices(own, data) for own in call["matrix_pred"]]}
    if not with_controls:
        for name, kept in (("control_algorithm", "correct"), ("control_initial", "power")):
            arguments[name] = {
                key: value for key, value in call.get(name, {}).items() if key == kept
            }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FitWarning)  # convergence and NaN errors are compared
        return r.mcglm(**arguments, data=data)


def quantities(fit: McGLMResult, case: Case, data: pd.DataFrame) -> dict[str, Callable[[], Any]]:
    """For each key that saved results may have, a function that computes ours."""
    checks, tidy = case.get("checks") or {}, fit.tidy()
    count, betas = len(case["call"]["linear_pred"]), tidy[tidy["kind"] == "beta"]
    groups = checks.get("p_var", [])
    names = [f"group{group}" for group in sorted(set(groups))]
    cluster = data[checks["cluster"]] if "cluster" in checks else None
    if "stacked_cluster" in checks:  # each response has clusters of its own
        codes = data[checks["stacked_cluster"]].cat.codes.to_numpy(int)
        cluster = np.concatenate([codes + r * len(codes) for r in range(count)])
    hypotheses, effects = checks.get("hypothesis", []), checks.get("effect", [])
    added = checks.get("sic_matrices", [])

    def quiet(name: str, *arguments: Any) -> Any:
        return records(getattr(r, name)(fit, *arguments, verbose=False))

    def initial_tau() -> Any:
        call = case["call"]
        model = {key: call[key] for key in ("link", "variance", "covariance", "offset", "Ntrial")}
        matrices = [build_matrices(own, data) for own in call["matrix_pred"]]
        values = r.mc_initial_values(call["linear_pred"], matrices, **model, data=data)
        return [tau.tolist() for tau in values["tau"]]

    def of_table(name: str) -> Callable[[], Any]:
        return lambda: quiet(name)

    tables = [f"mc_{table}_{kind}" for table in ("anova", "manova") for kind in ("I", "II", "III")]
    return {name: of_table(name) for name in ["anova", *tables]} | {
        "parameters": lambda: r.coef(fit)["Parameters"].tolist(),
        "beta_names": lambda: [
            list(own) for _, own in betas.groupby("response", sort=False)["term"]
        ],
        "estimates": lambda: r.coef(fit)["Estimates"].tolist(),
        "std_errors": lambda: r.coef(fit, std_error=True)["Std.error"].tolist(),
        "vcov": lambda: r.vcov(fit).to_numpy().tolist(),
        "confint": lambda: r.confint(fit).to_numpy().tolist(),
        "fitted_head": lambda: r.fitted(fit).head(10).to_numpy().tolist(),
        "pearson_residuals_head": lambda: r.residuals(fit, "pearson").head(10).to_numpy().tolist(),
        "standardized_residuals_head": lambda: (
            r.residuals(fit, "standardized").head(10).to_numpy().tolist()
        ),
        "summary": lambda: records(
            r.summary(fit, False)["Resp.Variable 1"]["Regression"].iloc[:, :3]
        ),
        "criteria": lambda: {
            name: getattr(r, name)(fit, False)[name]
            for name in ("plogLik", "pAIC", "pBIC", "pKLIC")
        },
        "initial_tau": initial_tau,
        "gof": lambda: records(r.gof(fit)),
        "ESS": lambda: r.ESS(fit, verbose=False)["ESS"],
        "mc_manova": lambda: records(r.mc_manova(fit)),
        "mc_multcomp": lambda: [quiet("mc_multcomp", [each] * count, data) for each in effects],
        "mc_mult_multcomp": lambda: [quiet("mc_mult_multcomp", each, data) for each in effects],
        "mc_linear_hypothesis": lambda: [
            quiet("mc_linear_hypothesis", each) for each in hypotheses
        ],
        "mc_anova_dispersion": lambda: quiet(
            "mc_anova_dispersion", [groups] * count, [names] * count
        ),
        "mc_manova_dispersion": lambda: quiet("mc_manova_dispersion", groups, names),
        "mc_anova_disp": lambda: records(r.mc_anova_disp(fit, [groups] * count, [names] * count)),
        "mc_manova_disp": lambda: records(r.mc_manova_disp(fit, groups, names)),
        "mc_conditional_test": lambda: records(r.mc_conditional_test(fit, **checks["conditional"])),
        "mc_compute_rho": lambda: records(r.mc_compute_rho(fit)),
        "mc_robust_std": lambda: r.mc_robust_std(fit, cluster)["Std.Error"].tolist(),
        "mc_bias_corrected_std": lambda: r.mc_bias_corrected_std(fit, cluster)[
            "Std.Error"
        ].tolist(),
        "GOSHO": lambda: r.GOSHO(fit, cluster, verbose=False)["Gosho"],
        "RJC": lambda: r.RJC(fit, cluster, verbose=False)["RJC"],
        "mc_sic": lambda: records(r.mc_sic(fit, checks["sic_scope"], data, 1)),
        "mc_sic_covariance": lambda: records(
            r.mc_sic_covariance(fit, build_matrices(added, data), range(len(added)), data)
        ),
    }
