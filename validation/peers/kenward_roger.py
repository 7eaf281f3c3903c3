"""Kenward and Roger's tests against pbkrtest, lmerTest, car and emmeans, on unbalanced data.

`python -m validation.peers.kenward_roger` prints R's answers, which tests/fixtures keeps.
"""

import json
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

import pymcglm as pm
from pymcglm.rcompat.bridge import RSession
from validation.outcomes import Outcome, compare_results, not_run

_PACKAGES = ["lme4", "pbkrtest", "lmerTest", "car", "emmeans"]
_MEAN = "a * b + x"
# Each response has its own random effects: as lme4 writes them, and as we do.
MODELS = {
    "intercepts": ("(1 | g)", pm.RandomEffects("g")),
    "slopes": ("(x | g)", pm.RandomEffects("g", slopes="x")),
    "nested": ("(1 | g / plot)", pm.RandomEffects("g/plot")),
    "crossed": ("(1 | g) + (1 | rater)", pm.RandomEffects("g") + pm.RandomEffects("rater")),
}


def groups(seed: int) -> pd.DataFrame:
    """11 groups of 3 to 10 rows. `a` varies between them, and `b` and `x` within."""
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(11), rng.integers(3, 11, 11))
    n = len(g)
    x, b, plot, rater = rng.normal(size=n), np.arange(n) % 2, *rng.integers(0, [[3], [5]], (2, n))
    common = x / 2 + g % 3 + b / 2 + 2 * rng.normal(size=11)[g] + rng.normal(size=n) / 2
    return pd.DataFrame(
        {
            "g": g,
            "plot": plot,
            "rater": rater,
            "a": pd.Categorical.from_codes(g % 3, pd.Index(["p", "q", "r"])),
            "b": pd.Categorical.from_codes(b, pd.Index(["no", "yes"])),
            "x": x,
            "intercepts": common,
            "slopes": common + 1.5 * x * rng.normal(size=11)[g],
            "nested": common + rng.normal(size=(11, 3))[g, plot],
            "crossed": common + 1.5 * rng.normal(size=5)[rater],
        }
    ).round(4)


def ours(data: pd.DataFrame, name: str) -> dict[str, Any]:
    structure = pm.Identity() + MODELS[name][1]
    fit = pm.mcglm(f"{name} ~ {_MEAN}", data, structure=structure).with_cov("kr")
    betas = fit.tidy().query("kind == 'beta'")
    count, test = len(betas), ["statistic", "den_df", "p_value"]
    mean = ["estimate", "std_error", "den_df"]
    tables = {
        "vcovAdj": fit.cov_params().iloc[:count, :count],
        "KRmodcomp": fit.wald_test(np.eye(len(fit.params))[1:count]).frame[test],
        "coefficients": betas[["std_error", *test]],
        "type2": fit.anova(2).frame[test],
        "type3": fit.anova(3).frame[test][1:],
        "means": fit.marginal_means("a", by="b").frame[[*mean, "conf_low"]],
        "pairs": fit.pairwise("a", adjust="tukey").frame[[*mean, "p_value"]],
    }
    return {key: table.to_numpy() for key, table in tables.items()}


def _theirs(session: RSession, data: pd.DataFrame, name: str) -> dict[str, Any]:
    return session.call("by_pbkrtest", data, f"{name} ~ {_MEAN} + {MODELS[name][0]}")


def check_kenward_roger(session: RSession, seeds: int) -> Iterator[Outcome]:
    missing = [package for package in _PACKAGES if not session.version(package)]
    for seed in range(seeds):
        data = groups(seed)
        for model in MODELS:
            name = f"pbkrtest/{model}.{seed}"
            if missing:
                yield not_run(name, f"the R package {missing[0]} is missing")
            elif "singular" in (theirs := _theirs(session, data, model)):
                yield not_run(name, "lme4's estimate is on its boundary, and ours has none")
            else:
                lazy = {key: value.tolist for key, value in ours(data, model).items()}
                # lme4 finds its estimates without derivatives, to about 1e-6.
                yield compare_results(name, theirs, lazy, lambda key: 1e-6)


if __name__ == "__main__":
    from validation.live import start_r

    r, frame = start_r(), groups(0)
    answers = {model: _theirs(r, frame, model) for model in MODELS}
    print(json.dumps({"data": frame.to_dict("list"), "answers": answers}))
