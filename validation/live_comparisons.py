"""Marginal means and their comparisons, against emmeans and multcomp.

`python -m validation.live_comparisons FILE` saves R's answers for the tests.
"""

import json
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm.rcompat.bridge import RSession
from validation.outcomes import Outcome, compare_results, not_run

_FAMILIES: dict[str, dict[str, Any]] = {
    "gaussian": {},
    "quasipoisson": {"link": "log", "variance": "tweedie"},
    "quasibinomial": {"link": "logit", "variance": "binomialP"},
}
_PLANNED = {"rest": [-1, 0.25, 0.25, 0.25, 0.25], "ends": {"low": 1, "top": -1}}
_TABLES: dict[str, Callable[..., Any]] = {
    "means": lambda fit, **shared: fit.marginal_means("dose", **shared),
    "ratios": lambda fit, **shared: fit.pairwise("dose", **shared),
    "trends": lambda fit, **shared: fit.contrast("dose", "poly", **shared),
    "planned": lambda fit, **shared: fit.contrast("dose", _PLANNED, adjust="bonferroni", **shared),
    "letters": lambda fit, **shared: fit.marginal_means("dose", letters=True, **shared),
    "dunnett": lambda fit, **_: fit.pairwise("dose", control="placebo", adjust="dunnett"),
}
_PACKAGES = {"letters": ["emmeans", "multcomp", "multcompView"], "dunnett": ["multcomp"]}
# multcomp integrates by Monte Carlo.
_DUNNETT_SLACK = {"p_value": 1e-4, "conf_low": 5e-4, "conf_high": 5e-4}


def dose_trial(seed: int) -> pd.DataFrame:
    """Five doses of unequal size, in both sexes, with a covariate."""
    rng = np.random.default_rng(seed)
    dose = np.r_[np.arange(20) % 5, rng.choice(5, 50, p=[0.1, 0.4, 0.25, 0.05, 0.2])]
    sex, x = np.arange(70) % 2, rng.normal(size=70) + dose / 3
    effect = np.array([0, 0.2, 0.9, 0.6, 1.5])[dose] + 0.3 * x + 0.2 * sex
    levels = pd.Index(["placebo", "low", "mid", "high", "top"])
    return pd.DataFrame(
        {
            "dose": pd.Categorical.from_codes(dose, levels),
            "sex": pd.Categorical.from_codes(sex, pd.Index(["f", "m"])),
            "x": x,
            "y": np.exp(1 + effect + 0.7 * rng.normal(size=70)),
            "z": effect + 0.7 * rng.normal(size=70),
            "count": rng.poisson(np.exp(1 + effect)),
            "share": rng.binomial(10, 1 / (1 + np.exp(1 - effect))) / 10,
        }
    ).round(6)


@dataclass(frozen=True)
class Check:
    table: str
    formula: str
    family: str = "gaussian"
    by: str | None = None

    @property
    def name(self) -> str:
        return f"{self.table} of {self.formula}"

    def in_r(self, session: RSession, data: pd.DataFrame) -> dict[str, Any]:
        specs = "~ dose" + f" | {self.by}" * bool(self.by)
        return dict(session.call(f"by_{self.table}", data, self.formula, self.family, specs))

    def against(self, theirs: dict[str, Any], data: pd.DataFrame, name: str) -> Outcome:
        fit = pm.mcglm(self.formula, data, **_FAMILIES[self.family])
        frame = _TABLES[self.table](fit, by=self.by, scale="response").frame
        ours = {key: frame[key].tolist for key in theirs}
        slack = _DUNNETT_SLACK if self.table == "dunnett" else {}
        return compare_results(name, theirs, ours, lambda key: slack.get(key, 1e-10))


CHECKS = [
    *(
        Check("means", f"{left} ~ dose + x")
        for left in ("log(y)", "log10(y)", "log(y + 1)", "sqrt(y)", "asin(sqrt(share))")
    ),
    *(Check("ratios", f"{left} ~ dose + x") for left in ("log(y)", "log2(y)", "log(y + 1)")),
    Check("ratios", "sqrt(y) ~ dose + x"),
    Check("ratios", "count ~ dose * sex + x", "quasipoisson", "sex"),
    Check("ratios", "share ~ dose + x", "quasibinomial"),
    Check("trends", "z ~ dose * sex + x", by="sex"),
    Check("planned", "z ~ dose + sex"),
    Check("planned", "count ~ dose + x", "quasipoisson"),
    Check("letters", "z ~ dose + x"),
    Check("letters", "log(y) ~ dose * sex", by="sex"),
    Check("letters", "count ~ dose + x", "quasipoisson"),
    Check("dunnett", "z ~ dose + sex + x"),
]


def _session() -> RSession:
    names = ("r_side.R", "live_comparisons.R")
    return RSession(*((Path(__file__).parent / name).read_text(encoding="utf-8") for name in names))


def check_comparisons(seeds: int) -> Iterator[Outcome]:
    session = _session()
    for seed in range(seeds):
        data = dose_trial(seed)
        for check in CHECKS:
            name, needed = f"{check.name}/{seed}", _PACKAGES.get(check.table, ["emmeans"])
            if missing := [package for package in needed if not session.version(package)]:
                yield not_run(name, f"the R package {missing[0]} is missing")
            else:
                yield check.against(check.in_r(session, data), data, name)


if __name__ == "__main__":
    r = _session()
    answers = {check.name: check.in_r(r, dose_trial(0)) for check in CHECKS}
    Path(sys.argv[1]).write_text(json.dumps(answers) + "\n", encoding="utf-8")
