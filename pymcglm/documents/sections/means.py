"""Means on the response's scale, their comparisons, and slopes."""

import pandas as pd

from pymcglm.documents.document import Grid, Section
from pymcglm.documents.readable import (
    ABSENT,
    degrees,
    interval,
    joined,
    number,
    p_value,
    percent,
    places_of,
    plain_words,
)
from pymcglm.documents.results.comparing import MOST_LEVELS, WITHHELD, Comparison
from pymcglm.documents.results.everything import Results
from pymcglm.documents.results.slopes import Slopes
from pymcglm.documents.sections.pictures import Drawing
from pymcglm.documents.sections.sentences import adjustment_name, centre, scale_of
from pymcglm.inference import scales
from pymcglm.inference.means import grid_notes

_MOST_OPEN_ROWS = 12
_MOST_TRENDS = 4


def means(results: Results, drawing: Drawing) -> Section:
    section = Section("Means and comparisons")
    if not results.fit.converged:
        return section
    parts: dict[str, Section] = {}
    for plan in results.plans:
        title = plan.factor + f", within each {' and '.join(plan.by)}" * bool(plan.by)
        part, made = parts.setdefault(title, Section(f"By {title}")), results.comparison(plan)
        part.text += made.excuse(f"comparison of {plan.factor}")
        if (comparison := made.value) is None:
            continue
        if not plan.mirror:
            wide = len(plan.responses) > 3 and comparison.means["term"].nunique() <= 6
            part.tables += [_side_by_side(results, comparison)] if wide else []
            part.tables.append(_means(results, comparison, folded=wide))
            drawing.means(part, comparison)
        part.tables.append(_pairs(results, comparison))
    columns = list(dict.fromkeys(column for column, _ in results.covariates))
    if results.slopes:
        parts[""] = Section("Slopes", tables=[_slopes(results, results.slopes)])
    for column in columns[:_MOST_TRENDS]:
        responses = [response for own, response in results.covariates if own == column]
        drawing.trends(parts.setdefault("", Section("Slopes")), column, responses)
    section.parts = list(parts.values())
    if results.study.occasions and not drawing.has_profiles:
        section.parts.append(Section("Over time"))
        drawing.profiles(section.parts[-1], results.study.occasions.time)
    section.text = _left_out(results)
    return section


def _left_out(results: Results) -> list[str]:
    if results.options.compare is not None:
        return []
    used = {column for plan in results.plans for column in (plan.factor, *plan.by)}
    wide = [
        f for f, own in results.study.factors.items() if len(own) > MOST_LEVELS and f not in used
    ]
    notes = [
        f"A factor of over {MOST_LEVELS} levels is compared only on request (--compare): "
        f"{joined(wide)}."
    ] * bool(wide)
    if len(results.responses) > 3 and results.plans:
        notes.append("The appendix has each response's comparisons, with their intervals.")
    compared = {name for plan in results.plans for name in plan.responses}
    having = [m for m in results.study.means.values() if used & set(results.study.factors_of(m))]
    if len(compared) < len(having):
        notes.append("These are the responses with the smallest p-values; --compare gives all.")
    return notes


def _mean_name(results: Results, response: str) -> str:
    undo = scales.transformation_of(response, results.study.evaluator)
    subject = scale_of(results, response).subject
    if not undo.steps:
        success = next((o.success for o in results.study.outcomes if o.name == response), None)
        return f"Probability of {response} = {success}" if success else response
    if subject in (
        f"{k} of {undo.original}" for k in ("geometric mean", "median", "Weibull scale")
    ):
        return subject[0].upper() + subject[1:]
    return f"{undo.original}, back-transformed from {response}"


def _mean_notes(results: Results, comparison: Comparison) -> list[str]:
    notes = grid_notes(comparison.cells)[:3]
    if any(comparison.means["letters"]):
        within = f"Within each {' and '.join(comparison.plan.by)}, m" if comparison.plan.by else "M"
        notes.append(
            f"{within}eans that share a letter are not shown to differ at the "
            f"{percent(results.options.alpha)} level."
        )
    if comparison.means["estimate"].hasnans:
        notes.append(f"{ABSENT} cannot be estimated, as it rests on an empty cell.")
    if comparison.profiled:
        notes.append("The intervals of single means are Wald's, without correction.")
    return notes


def _caption(results: Results, comparison: Comparison, what: str) -> str:
    plan = comparison.plan
    within = f", within each {' and '.join(plan.by)}" * bool(plan.by)
    return f"{what} {plan.factor}{within}"


def _means(results: Results, comparison: Comparison, folded: bool) -> Grid:
    plan, frame, middle = comparison.plan, comparison.means, centre(results).capitalize()
    by, letters = [", ".join(plan.by)] * bool(plan.by), any(frame["letters"])
    level = percent(results.options.level)
    headings = [*by, plan.factor, "n", middle, "SE", f"{level} CI", *["Letters"] * letters]
    caption = f"{middle}s{' and intervals' * folded} by"
    grid = Grid(_caption(results, comparison, caption), headings, folded=folded or len(frame) > 40)
    grid.left, grid.minor = {0, len(by), *[len(headings) - 1] * letters}, {len(by) + 3}
    for response, own in frame.groupby("response", sort=False):
        places, last = places_of(own), None
        grid.band(_mean_name(results, str(response)))
        for row in own.to_dict("records"):
            stratum, last = [row["stratum"] * (row["stratum"] != last)] * len(by), row["stratum"]
            sizes = [number(row[key], places) for key in ("estimate", "std_error")]
            ends = interval(row["conf_low"], row["conf_high"], places)
            cells = [row["term"], number(row["n"], 0), *sizes, ends, *[row["letters"]] * letters]
            grid.rows.append([*stratum, *cells])
    grid.notes = _mean_notes(results, comparison)
    return grid


def _side_by_side(results: Results, comparison: Comparison) -> Grid:
    """A row for each response, and a column for each level."""
    plan, frame = comparison.plan, comparison.means
    levels = list(dict.fromkeys(frame["term"]))
    grid = Grid(_caption(results, comparison, "Means (SE) by"), ["Response", *levels])
    if (counts := frame.groupby("term", sort=False)["n"]).nunique().eq(1).all():
        grid.headings[1:] = [f"{level} (n = {number(n, 0)})" for level, n in counts.first().items()]
    for by, stratum in frame.groupby("by", sort=False):
        grid.band(str(by))
        for response, own in stratum.groupby("response", sort=False):
            places = places_of(own)
            cells = {
                row["term"]: f"{number(row['estimate'], places)} "
                f"({number(row['std_error'], places)}) {row['letters']}".strip()
                for row in own.to_dict("records")
            }
            grid.rows.append(
                [_mean_name(results, str(response)), *(cells.get(k, "") for k in levels)]
            )
    grid.left = set(range(len(levels) + 1))
    grid.notes = _mean_notes(results, comparison)
    grid.folded = len(grid.rows) > 30 and len(plan.by) > 0
    return grid


def _measure(results: Results, responses: list[str]) -> str:
    measures = {scale_of(results, response).measure for response in responses}
    return measures.pop().capitalize() if len(measures) == 1 else "Estimate"


def _band(results: Results, response: str) -> str:
    scale = scale_of(results, response)
    if scale.measure == "odds ratio":
        return f"Odds ratios for {scale.subject.removeprefix('odds of ')}"
    return f"{scale.measure.capitalize()}s {'of' if scale.ratio else 'in'} the {scale.subject}"


def _pairs(results: Results, comparison: Comparison) -> Grid:
    plan, frame = comparison.plan, comparison.pairs
    by, with_df = [", ".join(plan.by)] * bool(plan.by), "den_df" in frame
    measure, level = _measure(results, list(plan.responses)), percent(results.options.level)
    headings = [*by, "Comparison", measure, "SE", *["df"] * with_df, f"{level} CI", "p"]
    caption = _caption(results, comparison, "Comparisons of")
    caption += f", against {plan.control}" * (plan.control is not None)
    grid = Grid(caption, headings, left={0, len(by)})
    grid.minor = {len(by) + 2, len(by) + 2 + with_df}
    strata = dict(zip(comparison.means["by"], comparison.means["stratum"], strict=True))
    for response, own in frame.groupby("response", sort=False):
        places, last, sign = places_of(own), None, comparison.kind(str(response)).sign
        grid.band(_band(results, str(response)))
        for row in own.to_dict("records"):
            stratum, last = [strata[row["by"]] * (row["by"] != last)] * len(by), row["by"]
            if row["p_value"] < results.options.alpha:
                grid.strong.add((len(grid.rows), len(headings) - 1))
            grid.rows.append(
                [
                    *stratum,
                    f"{row['first']} {sign} {row['second']}",
                    *(number(row[key], places) for key in ("estimate", "std_error")),
                    *([degrees(row["den_df"])] if with_df else []),
                    interval(row["conf_low"], row["conf_high"], places),
                    p_value(row["p_value"]),
                ]
            )
    grid.folded = len(frame) > _MOST_OPEN_ROWS or len(plan.responses) > 3
    if (size := comparison.family_size) > 1:
        how = f"adjusted by {adjustment_name(comparison.adjust)}"
        grid.notes.append(
            f"P-values and intervals are {'not adjusted' if comparison.adjust == 'none' else how} "
            f"for the {size} comparisons of a response{' within a level' * bool(by)}."
        )
    elif not by and any(map(comparison.held, plan.responses)):
        grid.notes.append(
            f"The model has an interaction of {plan.factor}. Unless the data are balanced, a test "
            "of type 1 or 2 weights its levels otherwise, and so has another p-value."
        )
    grid.notes += [WITHHELD] * comparison.withheld
    if results.by_ratios and not comparison.profiled:
        grid.notes.append("These are Wald tests, as so many ratio tests would be slow.")
    grid.notes += [
        plain_words(n) for n in comparison.pair_table.notes if n.startswith("Some stand")
    ]
    return grid


def _slopes(results: Results, every: list[Slopes]) -> Grid:
    level = percent(results.options.level)
    measure = _measure(results, [each.response for each in every])
    grid = Grid("Slopes of the covariates", ["With", measure, "SE", f"{level} CI"], minor={2})
    for each in every:
        grid.band(_band(results, each.response))
        frame: pd.DataFrame = each.frame
        for row in frame.to_dict("records"):
            places = places_of(frame)
            name = each.step + f", at {row['by']}" * bool(row["by"])
            name += f", averaged over {joined(each.averaged)}" * bool(each.averaged)
            sizes = [number(row[key], places) for key in ("estimate", "std_error")]
            grid.rows.append([name, *sizes, interval(row["conf_low"], row["conf_high"], places)])
    return grid
