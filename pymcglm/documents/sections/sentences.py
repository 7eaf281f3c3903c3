"""The main findings, in sentences that are true on their scale and that claim no cause."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymcglm.documents.readable import interval, joined, number, p_equals, percent, places_of
from pymcglm.documents.results.comparing import Comparison, least_p
from pymcglm.documents.results.everything import Results
from pymcglm.documents.results.slopes import Slopes
from pymcglm.fit_protocol import is_likelihood_fit
from pymcglm.inference import scales
from pymcglm.inference.adjust import ADJUSTMENTS
from pymcglm.likelihood.fitted.rowwise import is_weibull

_MOST = 4


@dataclass(frozen=True)
class Scale:
    """What a response's comparisons are about."""

    subject: str  # such as "geometric mean of y"
    measure: str  # difference, ratio or odds ratio

    @property
    def ratio(self) -> bool:
        return self.measure != "difference"

    @property
    def verb(self) -> str:
        return "are" if self.measure == "odds ratio" else "is"

    @property
    def varies(self) -> str:
        return "vary" if self.measure == "odds ratio" else "varies"


def centre(results: Results) -> str:
    return "location" if is_likelihood_fit(results.fit) else "mean"


def scale_of(results: Results, response: str) -> Scale:
    study, middle = results.study, centre(results)
    kind = scales.comparing(study.means[response], study.evaluator).kind
    success = next((each.success for each in study.outcomes if each.name == response), None)
    what = f"{response} = {success}" if success else response
    middle = "probability" if success else middle
    if kind.startswith("odds ratios"):
        return Scale(f"odds of {kind.partition(' of ')[2] or what}", "odds ratio")
    if (inner := kind.removeprefix("ratios of geometric means of ")) != kind:
        middle = "geometric mean"
        if is_likelihood_fit(fit := results.fit):
            extreme = fit._statement.family in ("minima", "maxima")
            middle = "back-transformed location" if extreme else "median"
            weibull = is_weibull(fit._model) and response == f"log({inner})"
            middle = "Weibull scale" if weibull else middle
        return Scale(f"{middle} of {inner}", "ratio")
    if kind.startswith("ratios"):
        return Scale(f"{middle} of {what}", "ratio")
    link = study.means[response].link.name
    on = "" if link in ("identity", "power 1") else f" on the {link} scale"
    return Scale(f"{middle} of {what}{on}", "difference")


def findings(results: Results) -> list[str]:
    """The clearest for each factor or covariate, and then the next clearest."""
    found = list(_candidates(results))
    order = sorted(range(len(found)), key=lambda j: found[j][0])
    best = {found[j][1]: j for j in reversed(order)}.values()
    count = len(results.responses)
    alpha = results.options.alpha / (count if count > 3 else 1)  # among many, some are by chance
    later = [j for j in order if found[j][0] < alpha or len(found) <= _MOST]
    chosen = dict.fromkeys([*(j for j in order if j in best), *later])
    return [found[j][2] for j in sorted(list(chosen)[:_MOST])]


def _candidates(results: Results) -> Iterator[tuple[float, str, str]]:
    for comparison in results.comparisons:
        factor = comparison.plan.factor
        for response, pairs in comparison.pairs.groupby("response", sort=False):
            if pairs["p_value"].count():
                text = _of_factor(results, comparison, str(response), pairs)
                yield least_p(results, factor, str(response)), factor, text
    for each in results.slopes:
        if each.frame["conf_low"].count():
            p = least_p(results, each.column, each.response)
            yield p, each.column, _of_slopes(results, each)
    described = {(each.column, each.response) for each in results.slopes}
    for column, response in results.covariates:
        p, scale = least_p(results, column, response), scale_of(results, response)
        if (column, response) not in described and p < results.options.alpha:
            how = "in a way that no single slope describes"
            yield p, column, f"The {scale.subject} {scale.varies} with {column}, {how}."
    if is_likelihood_fit(results.fit) and not results.study.means and results.fit.converged:
        for position in results.fit._model.location.index:
            row = results.tidy.iloc[position]
            name, size = (
                results.study.coefficient_name(position),
                _sized(row, results.options.level),
            )
            yield 0.0, name, f"The parameter {name} is estimated at {size}."


def _sized(row: Any, level: float | None, unit: str = "", adjusted: bool = False) -> str:
    places = places_of(row)
    ends = interval(row["conf_low"], row["conf_high"], places)
    ends = ends if level is None else f"{'adjusted ' * adjusted}{percent(level)} CI {ends}"
    if np.isnan(row["conf_low"] + row["conf_high"]):
        ends = p_equals(row["p_value"]) if "p_value" in row else "no interval"
    return f"{number(row['estimate'], places)}{unit} ({ends})"


def _turned(rows: pd.DataFrame, scale: Scale) -> pd.DataFrame:
    """The second against the first."""
    old = rows[["estimate", "conf_high", "conf_low"]].to_numpy().T
    estimate, low, high = 1 / old if scale.ratio else -old
    error = rows["std_error"] * (estimate**2 if scale.ratio else 1)
    turned = rows.assign(estimate=estimate, conf_low=low, conf_high=high, std_error=error)
    return turned.rename(columns={"first": "second", "second": "first"})


def _of_factor(results: Results, comparison: Comparison, response: str, pairs: pd.DataFrame) -> str:
    plan, scale, options = comparison.plan, scale_of(results, response), results.options
    best = pairs.sort_values(["p_value", "statistic"], ascending=[True, False]).iloc[0]
    shown = best["p_value"] < options.alpha
    rows = pairs[(pairs["first"] == best["first"]) & (pairs["second"] == best["second"])]
    rows = rows.dropna(subset="p_value")
    if plan.control is None and best["estimate"] < scale.ratio:
        rows = _turned(rows, scale)
    row, size = rows.iloc[0], comparison.family_size
    first, second = row["first"], row["second"]
    adjusted = size > 1 and comparison.adjust != "none"
    held = comparison.held(response)
    subject = f"{scale.subject}{f', {held},' * bool(held)}"
    if plan.by:
        ends = _within(rows, options.level, adjusted)
        clear = (rows["p_value"] < options.alpha).all() and (rows["estimate"] > scale.ratio).all()
        if clear and not scale.ratio and len(rows) <= 3:
            ends = ends.removeprefix("is ")
            return (
                f"The {subject} is higher for {plan.factor} {first} than for {second}, by {ends}."
            )
        if scale.ratio:
            pair = f"{plan.factor} {first} to {second}"
            return f"For the {subject.removesuffix(',')}, the ratio of {pair} {ends}."
        return f"The {subject} for {plan.factor} {first}, less that for {second}, {ends}."
    if not shown:
        pair = f"of {first} to {second}" if scale.ratio else f"{first} minus {second}"
        start = f"The data do not establish how the {subject} {scale.varies} with {plan.factor}"
        if least_p(results, plan.factor, response) < options.alpha:  # which would seem to disagree
            start = f"For the {subject.removesuffix(',')}, no single comparison of {plan.factor} "
            start += "is conclusive"
        sized = _sized(row, options.level, adjusted=adjusted)
        return f"{start}: the {scale.measure} {pair} is {sized}."
    if scale.ratio:
        sized = _sized(row, options.level, " times as high", adjusted)
        return f"The {subject} {scale.verb} {sized} for {plan.factor} {first} as for {second}."
    lower = row["estimate"] < 0
    row = _turned(rows, scale).iloc[0] if lower else row
    sized = _sized(row, options.level, " lower" if lower else " higher", adjusted)
    return f"The {subject} is {sized} for {plan.factor} {first} than for {second}."


def _within(rows: pd.DataFrame, level: float, adjusted: bool = False) -> str:
    """Each stratum's value; of many, the two ends."""
    many = len(rows) > 3
    if many:
        rows = rows.iloc[np.unique([rows["estimate"].argmin(), rows["estimate"].argmax()])]
    parts = [
        f"{_sized(row, None if k else level, adjusted=adjusted)} at {row['by']}"
        for k, row in enumerate(rows.to_dict("records"))
    ]
    return f"ranges from {' to '.join(parts)}" if many and len(parts) > 1 else f"is {joined(parts)}"


def _of_slopes(results: Results, slopes: Slopes) -> str:
    scale, level = scale_of(results, slopes.response), results.options.level
    rows = slopes.frame.dropna(subset="conf_low")
    subject = scale.subject + f", averaged over {joined(slopes.averaged)}," * bool(slopes.averaged)
    if slopes.factor:
        measure = f"{'ratio of' if scale.ratio else 'difference in'} the {subject}"
        return f"With {slopes.step}, the {measure} {_within(rows, level)}."
    row = rows.iloc[0]
    if row["conf_low"] <= scale.ratio <= row["conf_high"]:
        return (
            f"The data do not establish how the {subject} {scale.varies} with {slopes.column}: "
            f"with {slopes.step}, the {scale.measure} is {_sized(row, level)}."
        )
    if scale.ratio:
        sized = _sized(row, level, " times as high")
    elif row["estimate"] < 0:
        sized = _sized(_turned(rows, scale).iloc[0], level, " lower")
    else:
        sized = _sized(row, level, " higher")
    return f"With {slopes.step}, the {subject} {scale.verb} {sized}."


def adjustment_name(method: str) -> str:
    if method in ("fdr", "mvt"):
        return "the false discovery rate" if method == "fdr" else "the multivariate t"
    return f"{ADJUSTMENTS[method]}'s method"
