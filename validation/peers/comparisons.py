"""Marginal means, their comparisons, and empty cells, against emmeans, multcomp, lm and car.

`python -m validation.peers.comparisons FILE` saves R's answers for the tests.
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
_PACKAGES = {
    "letters": ["emmeans", "multcomp", "multcompView"],
    "dunnett": ["multcomp"],
    "layout": ["car", "emmeans"],
}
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


def gappy_layout(seed: int) -> pd.DataFrame:
    """Factors a and b with two empty cells. Each cell is a `plot`, and holds one or two `sub`s."""
    rng = np.random.default_rng(seed)
    gaps = [rng.integers(4), 4 + rng.integers(8)]
    cell = np.delete(np.arange(12), gaps).repeat(rng.integers(4, 8, 10))
    count = len(cell)
    codes = {"a": cell // 4, "b": cell % 4, "plot": cell, "c": np.arange(count) % 2}
    codes["sub"] = 2 * cell + (np.arange(count) // 2 % 2) * (cell % 3 > 0)
    factors = {name: pd.Categorical([f"{name}{k:02}" for k in own]) for name, own in codes.items()}
    x, effect = rng.normal(size=count), rng.normal(size=12)[cell]
    return pd.DataFrame(factors | {"x": x, "y": effect + x + rng.normal(size=count)}).round(6)


@dataclass(frozen=True)
class LayoutCheck:
    formula: str
    factor: str
    by: str | None = None
    table = "layout"

    @property
    def name(self) -> str:
        return f"layout of {self.formula}, {self.factor}"

    def in_r(self, session: RSession, data: pd.DataFrame) -> dict[str, Any]:
        specs = f"~ {self.factor}" + f" | {self.by}" * bool(self.by)
        return dict(session.call("by_layout", data, self.formula, specs))

    def against(self, theirs: dict[str, Any], data: pd.DataFrame, name: str) -> Outcome:
        fit = pm.mcglm(self.formula, data)
        values: dict[str, Any] = {"names": fit.params.index[:-1], "estimates": fit.params[:-1]}
        for kind in (1, 2):
            frame = fit.anova(kind, test="F").frame
            values |= {f"df{kind}": frame["df"], f"f{kind}": frame["statistic"]}
        means = fit.marginal_means(self.factor, by=self.by).frame
        pairs = fit.pairwise(self.factor, by=self.by, adjust="none").frame
        values |= {"means": means["estimate"], "errors": means["std_error"], "p": pairs["p_value"]}
        ours = {key: own.tolist for key, own in values.items()}
        return compare_results(name, theirs, ours, lambda key: 1e-10)


LAYOUTS = [
    LayoutCheck("y ~ a * b", "a"),
    LayoutCheck("y ~ a * b + x", "b", "a"),
    LayoutCheck("y ~ a * b * c", "c"),
    LayoutCheck("y ~ a * b * x", "a", "b"),
    LayoutCheck("y ~ a:b", "b"),
    LayoutCheck("y ~ a / b", "a"),
    LayoutCheck("y ~ a / plot + c", "a"),
    LayoutCheck("y ~ a + plot + x", "plot", "a"),
    LayoutCheck("y ~ plot + a + c", "c"),
    LayoutCheck("y ~ a + plot + sub", "a"),
    LayoutCheck("y ~ (a + plot) * c", "c", "a"),
]


def _session() -> RSession:
    names = ("../r_side.R", "comparisons.R")
    return RSession(*((Path(__file__).parent / name).read_text(encoding="utf-8") for name in names))


def cases(seed: int) -> list[tuple[Check | LayoutCheck, pd.DataFrame]]:
    trial, layout = dose_trial(seed), gappy_layout(seed)
    return [*((check, trial) for check in CHECKS), *((check, layout) for check in LAYOUTS)]


def check_comparisons(seeds: int) -> Iterator[Outcome]:
    session = _session()
    for seed in range(seeds):
        for check, data in cases(seed):
            name, needed = f"{check.name}/{seed}", _PACKAGES.get(check.table, ["emmeans"])
            if missing := [package for package in needed if not session.version(package)]:
                yield not_run(name, f"the R package {missing[0]} is missing")
            else:
                yield check.against(check.in_r(session, data), data, name)


if __name__ == "__main__":
    r = _session()
    answers = {check.name: check.in_r(r, data) for check, data in cases(0)}
    Path(sys.argv[1]).write_text(json.dumps(answers) + "\n", encoding="utf-8")
