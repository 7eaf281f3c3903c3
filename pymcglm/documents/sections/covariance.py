"""Variances, and the correlations between occasions and between responses."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError
from pymcglm._quiet import held_warnings
from pymcglm.design.syntax import Name
from pymcglm.display.table import Table
from pymcglm.documents.document import Grid, Section
from pymcglm.documents.readable import (
    decimals,
    degrees,
    from_table,
    interval,
    number,
    p_equals,
    p_value,
    percent,
    plain_words,
)
from pymcglm.documents.results.everything import Results
from pymcglm.documents.results.made import attempt
from pymcglm.documents.sections.pictures import Drawing
from pymcglm.fit_protocol import is_likelihood_fit
from pymcglm.inference.parameters import Parameter, fixed_note
from pymcglm.inference.wald import says_small_design
from pymcglm.moments.model.response import BoundResponse

_MOST_IN_A_MATRIX = 10
_MOST_OCCASIONS = 500
_TESTED = {"identity": "Overdispersion", "unstructured": "Covariances between occasions"}


def covariance(results: Results, drawing: Drawing) -> Section:
    if not results.fit.converged:
        return Section("")
    if is_likelihood_fit(results.fit):
        return _of_likelihood(results)
    section = Section("Variances and correlations")
    _between_responses(results, section, drawing)
    occasions = attempt(partial(_between_occasions, results))
    section.text += occasions.excuse("correlations between occasions")
    section.tables += [occasions.value] if occasions.value else []
    section.tables.append(_components(results))
    section.text += results.structure.excuse("tests of the variance components")
    if (table := results.structure.value) is not None and len(table.frame):
        section.tables.append(_tests(results, table))
    return section


def _of_likelihood(results: Results) -> Section:
    assert results.ratios is not None
    section = Section("Dispersion")
    section.tables = [from_table(table) for table in results.fit.summary().tables[2:]]
    terms = [label for label, (mean, _) in results.study.terms.items() if mean.prefix]
    if results.by_ratios and len(terms) > 1:  # with one, the first table has this test
        section.text = results.ratios.dispersion.excuse("test of a constant dispersion")
        if test := results.ratios.dispersion.value:
            p = p_equals(test.frame["p_value"].iloc[0])
            section.text.append(f"The test that the dispersion is constant gives {p}.")
    return section


def _component_name(results: Results, outcome: BoundResponse, parameter: Parameter) -> str:
    kind, term, form = parameter.kind, parameter.term, outcome.form
    if kind != "tau":
        words = {"power": "Power of the variance function", "phi": "Correlation", "range": "Range"}
        return f"{words.get(kind, kind)} ({term})"
    if form.covariance.name != "identity":
        return f"{term}, on the {'precision' if form.covariance.name == 'inverse' else 'log'} scale"
    if term == "identity":
        return "Dispersion" if form.variance.bases else "Residual"
    if term in results.study.groupings:
        return f"Between levels of {term}"
    owner = next(each.term for each in outcome.components if each.name == term)
    return {"variances": "Variance at ", "unstructured": "Covariance at "}.get(owner, "") + term


def _components(results: Results) -> Grid:
    study, tidy = results.study, results.tidy
    outcomes = {each.name: each for each in study.outcomes}
    rows = []
    for parameter, value in zip(results.estimates.parameters, tidy["estimate"], strict=True):
        if parameter.kind not in ("beta", "rho") and (own := outcomes[parameter.response or ""]):
            name = _component_name(results, own, parameter) + ", fixed" * (
                parameter.fixed is not None
            )
            is_variance = name.startswith(("Residual", "Between")) and not own.form.variance.bases
            deviation = number(np.sqrt(value)) if is_variance and value >= 0 else ""
            rows.append((own.name, [name, number(value), deviation]))
    grid = Grid("Variance components", ["Component", "Estimate", "As an SD"])
    alone = len(rows) == len(outcomes) > 1
    for response, cells in rows:
        grid.band(response * (len(outcomes) > 1 and not alone))
        grid.rows.append([f"{response}: {cells[0].lower()}", *cells[1:]] if alone else cells)
    if not any(row[2] for row in grid.rows):
        grid.headings, grid.rows = grid.headings[:2], [row[:2] for row in grid.rows]
    if any(each.form.variance.bases for each in study.outcomes):
        grid.notes.append("Where the variance depends on the mean, these multiply its function.")
    grid.notes += fixed_note(results.estimates.parameters)
    grid.folded = len(rows) > 8 or len(outcomes) > 3
    return grid


def _tests(results: Results, table: Table) -> Grid:
    ratio, several = "factor" in table.frame, len(results.responses) > 1
    name = "F" if "den_df" in table.frame else "Chi-square"
    grid = Grid("Tests that a component is zero", ["Component", name, "df", "p"])
    for row in table.frame.to_dict("records"):
        grid.band(row["response"] * several)
        if row["p_value"] < results.options.alpha:
            grid.strong.add((len(grid.rows), 3))
        statistic = row["corrected_statistic" if ratio else "statistic"]
        term = _TESTED.get(row["term"], row["term"])
        df = degrees(row["df"], row.get("den_df", np.nan))
        shown = f"{statistic:.2f}" if np.isfinite(statistic) else number(statistic)
        grid.rows.append([term, shown, df, p_value(row["p_value"])])
    grid.notes = ["Two-sided pseudo-likelihood ratio tests." if ratio else "Wald tests."]
    kept = (n for n in table.notes if n.startswith(("WARNING", "'")) or says_small_design(n))
    grid.notes += map(plain_words, kept)
    grid.folded = len(results.responses) > 3
    return grid


def _between_responses(results: Results, section: Section, drawing: Drawing) -> None:
    fit, names, test = results.fit, results.responses, results.correlation.value
    if len(names) == 1:
        return
    tested = "" if test is None else p_equals(test.frame["p_value"].iloc[0])
    matrix = fit.correlation.to_numpy()
    if len(names) == 2:
        details = "; ".join(filter(None, [_rho_interval(results, test), tested]))
        section.text.append(
            f"Given the model's terms, {names[0]} and {names[1]} have a correlation of "
            f"{matrix[0, 1]:.2f}{f' ({details})' * bool(details)}."
        )
    else:
        others = matrix[np.triu_indices(len(names), 1)]
        section.text.append(
            f"Given the model's terms, the correlations between the responses run from "
            f"{others.min():.2f} to {others.max():.2f}."
            + f" The test that all are zero gives {tested}."
            * bool(tested)
        )
    section.text += results.correlation.excuse("test of the correlations")
    if 2 < len(names) <= _MOST_IN_A_MATRIX:
        grid = Grid("Correlations between the responses", ["Response"])
        grid.headings += [f"({k})" for k in range(1, len(names))]
        for i, name in enumerate(names):
            cells = [f"{matrix[i, j]:.2f}" * (j < i) for j in range(len(names) - 1)]
            grid.rows.append([f"({i + 1}) {name}", *cells])
        section.tables.append(grid)
    elif len(names) > 2 and results.options.plots:
        from pymcglm import plots

        drawing.add(section, "Correlations between the responses.", partial(plots.correlation, fit))


def _rho_interval(results: Results, test: Table | None) -> str:
    """By the method of its test."""
    if test is None:
        return ""
    position = next(j for j, p in enumerate(results.estimates.parameters) if p.kind == "rho")
    level, row = results.options.level, results.tidy.iloc[position]
    if "factor" in test.frame:
        if not results.can_refit(40):
            return ""
        name = results.estimates.parameters[position].name
        with held_warnings():
            found = attempt(partial(results.fit.lr_conf_int, name, level=level)).value
        if found is None:
            return ""
        row = found.iloc[0]
    return f"{percent(level)} CI {interval(row['conf_low'], row['conf_high'], 2)}"


def _between_occasions(results: Results) -> Grid | None:
    """For the subject with the most of them."""
    study = results.study
    if (occasions := study.occasions) is None or study.why_no_rows:
        return None
    if not all(isinstance(node, Name) for node in occasions.group):
        return None
    codes, times = study.group_codes(occasions.group), study.factor(occasions.time)
    seen = np.array([each.observed for each in study.outcomes])
    rows = np.flatnonzero(codes == np.bincount(codes, seen.sum(axis=0)).argmax())
    if len(np.unique(times.codes[rows])) < len(rows) or not 1 < len(rows) <= _MOST_OCCASIONS:
        return None
    first = study.evaluator.frame.iloc[[study.estimates.rows[rows[0]]]]
    group: dict[Any, Any] = {
        c: first[c].iloc[0] for n in occasions.group for c in study.evaluator.columns(n)
    }
    joint = results.fit.fitted_covariance(group).to_numpy()
    if len(joint) != seen[:, rows].sum():
        raise InputError("The groups' labels do not tell them apart.")
    shown = pd.unique(np.sort(times.codes[rows]))[:_MOST_IN_A_MATRIX]
    labels = [times.levels[code] for code in shown]
    grid = Grid(
        f"Fitted correlations between the occasions of {occasions.time}", [occasions.time, "SD"]
    )
    grid.headings += labels[:-1]
    ends = np.cumsum([0, *seen[:, rows].sum(axis=1)])
    for r, name in enumerate(results.responses):
        places = {code: ends[r] + k for k, code in enumerate(times.codes[rows[seen[r, rows]]])}
        spread = np.sqrt(np.diag(joint))
        digits = decimals(spread[ends[r] : ends[r + 1]] / 10)
        grid.band(name * (len(results.responses) > 1))
        for k, (code, label) in enumerate(zip(shown, labels, strict=True)):
            if (i := places.get(code)) is not None:
                others = [
                    places.get(other) if j < k else None for j, other in enumerate(shown[:-1])
                ]
                cells = [
                    "" if j is None else f"{joint[i, j] / spread[i] / spread[j]:.2f}"
                    for j in others
                ]
                grid.rows.append([label, number(spread[i], digits), *cells])
    grid.notes = ["For a subject with the most occasions."]
    grid.notes += [f"The first {len(shown)} of {len(rows)} are shown."] * (len(shown) < len(rows))
    grid.folded = len(results.responses) > 3
    return grid
