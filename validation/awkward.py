"""Native models for `crosscheck`, with what the catalogue's R calls cannot state."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

import pymcglm as pm
from validation import simulated

_FORMULAS = {
    "level_within_a_level": "diet * gender",
    "punctuated_levels": "odd * gender",
    "name_within_a_name": "x * gender + x2 + I(x^2)",
    "centred_before_dropping": "I(x - mean(x)) + I(u > median(u)) + scale(size)",
    "text_in_ifelse": 'ifelse(x > 0, word, "Other") + ifelse(u < 1.9, x, NA)',
    "factor_in_ifelse": 'ifelse(x > 0, diet_factor, "none")',
    "text_as_numbers": "as.numeric(digits) + as.numeric(diet_factor)",
    "text_as_factors": 'relevel(word, ref = "b") + interaction(gender, flag)',
    "poly_with_gaps": "poly(gappy, 2) * gender",
    "splines_with_gaps": "ns(gappy, 3) + bs(u, df = 4)",
    "past_rs_integers": "I(k * k / 1e9) + I(as.integer(huge) / 1e9)",
    "large_doses": "factor(dose) + factor(huge > 4e9)",
    "doses_by_value": "factor(dose, levels = c(200000, 50000, 100000))",
    "capped_spline": "bs(pmin(x, 0.3), df = 6)",
    "floored_spline": "bs(pmax(x, -0.3), df = 6)",
    "intervals": "cut(x, 3) + cut(u, c(-Inf, median(u), Inf)) + factor(flag, levels = c(1, 0))",
    "single_precision": "factor(single) + I(single > 0.2):x",
    "large_levels": "factor(large)",
    "logicals": "flag * x + maybe",
    "term_taken_out": "x + gappy - gappy + offset(u)",
    "no_intercept": "0 + word + word:x",
    "intercept_only": "1",
    "long_term": 'ifelse(word %in% c("a", "b") & x > -1.5 & u < 100 & size > 2, "first kind", '
    '"second kind") + x',
}


def awkward_data() -> pd.DataFrame:
    trial, rng = simulated.trial(), np.random.default_rng(0)
    pick = partial(rng.choice, size=len(trial))
    diet = pick(["control", "diet", "diet and drug"])
    return trial.assign(
        level=trial["level"].mask(trial.index % 17 == 0),
        gappy=trial["u"].mask(trial.index % 13 == 0) + trial["x"] ** 2,
        x2=rng.normal(size=len(trial)),
        diet=diet,
        diet_factor=pd.Categorical(diet, ["unused", "diet and drug", "control", "diet"]),
        odd=pick(["a (b", "1:2", "c+d", "NA", "é[", ""]),
        word=pick(["a", "B", "b", "Ça"]),
        digits=pick(["1", "20", "3.5"]),
        k=rng.integers(40_000, 90_000, len(trial)),
        huge=rng.integers(3e9, 5e9, len(trial)),
        dose=pick([50_000, 100_000, 200_000]),
        large=pick([3_000_000_000, 4_000_000_000, 5]),
        single=pick(np.array([0.1, 0.2, 0.3], np.float32)),
        flag=pick([True, False]),
        maybe=pd.array(pick([True, False] * 9 + [None]), "boolean"),
    )


def awkward_fits() -> dict[str, Callable[[], Any]]:
    data, twins = awkward_data(), simulated.twins()
    names = data.rename(columns={"x": "x'); stop(\"", "arm": "braço"})
    grouped = pm.Identity() + pm.RandomEffects("subject")
    count = pm.Response("count ~ scale(x) + arm + offset(log(size))", "log", "tweedie")
    coding = pd.DataFrame({"first": [1, -1, 0], "last": [1, 1, -2]})
    fit = partial(partial, pm.mcglm)
    return {name: fit(f"level ~ {right}", data) for name, right in _FORMULAS.items()} | {
        "shuffled_with_gaps": fit(
            [count, "level ~ poly(x, 2)"], data.sample(frac=1, random_state=0), structure=grouped
        ),
        "joint_tables": fit("cbind(level, amount) ~ diet * gender", data),
        "awkward_names": fit("level ~ `x'); stop(\"` + braço * flag", names, contrasts="contr.sum"),
        "own_contrasts": fit("level ~ diet + C(word, contr.sum)", data, contrasts={"diet": coding}),
        "tiny_response": fit("I(level / 1e5) ~ x", data, structure=grouped),
        "large_response": fit("I(level * 1e4) ~ x", data, structure=grouped),
        "yes_or_no": fit("flag ~ x", data, link="logit", variance="binomialP"),
        "weights": fit(count, data, structure=grouped, weights="w"),
        "large_weights": fit("level ~ x", data, weights="40 * w"),
        "small_weights": fit("level ~ x", data, structure=grouped, weights="w / 40"),
        "some_weightless": fit("level ~ poly(x, 2)", data, weights="w * (size > 8)"),
        "expm_of_noncommuting": fit(
            "level ~ x",
            data[:60],
            structure=pm.Heteroscedastic("~ x") + pm.MovingAverage("subject", "time"),
            covariance="expm",
        ),
        "twin_ace": fit("y ~ x", twins, structure=pm.Twin("pair", "zyg")),
        "twin_ade": fit("y ~ x", twins, structure=pm.Twin("pair", "zyg", "ADE")),
    }
