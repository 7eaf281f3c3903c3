"""The user's further tables; and the coefficients, the data and the technical detail."""

import re

import numpy as np
import pandas as pd

from pymcglm.display.table import Table
from pymcglm.documents.document import Grid, Section
from pymcglm.documents.readable import (
    decimals,
    degrees,
    from_table,
    interval,
    number,
    p_value,
    percent,
    plain_words,
)
from pymcglm.documents.results.comparing import WITHHELD, without_contradictions
from pymcglm.documents.results.everything import Results
from pymcglm.documents.results.made import attempt
from pymcglm.documents.results.predictions import Predictions
from pymcglm.documents.sections.pictures import Drawing
from pymcglm.documents.sections.summary import term_tests
from pymcglm.documents.words import data_section, model_in_words
from pymcglm.fit_protocol import is_likelihood_fit


def further(results: Results) -> Section:
    grids = [
        _predictions(table) if isinstance(table, Predictions) else from_table(agreeing(table))
        for table in results.options.tables
    ]
    return Section("Further results", tables=list(grids))


def agreeing(table: Table) -> Table:
    """Without the intervals that contradict their p-values, which only Holm and FDR can give."""
    pattern = r"Adjustment of p-values: (?:Holm|Benj).*; of the ([\d.]+)% intervals"
    if not (found := re.match(pattern, table.notes[0] if table.notes else "")):
        return table
    frame = table.frame
    # A difference has a symmetric interval; a ratio has not.
    ratios = ~np.isclose(frame["conf_low"] + frame["conf_high"], 2 * frame["estimate"], 1e-9, 0)
    agreed = without_contradictions(frame, 1 - float(found[1]) / 100, 1.0 * ratios)
    withheld = agreed["conf_low"].count() < frame["conf_low"].count()
    return Table(agreed, table.title, [*table.notes, WITHHELD]) if withheld else table


def _predictions(table: Predictions) -> Grid:
    inputs = from_table(Table(table.inputs.add_prefix(" "), ""))
    names = [name[1:] for name in inputs.headings]
    grid = Grid(table.title, [*names, "Prediction", table.interval], left=inputs.left)
    for label, frame in table.parts.items():
        grid.band(label)
        for k, row in enumerate(frame.to_dict("records")):
            places = decimals((row["conf_high"] - row["conf_low"]) / 4)
            ends = interval(row["conf_low"], row["conf_high"], places)
            grid.rows.append(
                [*(inputs.rows[k] if names else []), number(row["estimate"], places), ends]
            )
    grid.folded = len(grid.rows) > 40
    return grid


def appendix(results: Results, drawing: Drawing, versions: str) -> Section:
    fit, data = results.fit, data_section(results.fit)
    detail = Section("Technical detail", list(map(plain_words, model_in_words(fit, results.test))))
    if len(results.responses) > 3:  # the methods say the same, once for all that are alike
        del detail.text[: len(results.responses)]
    detail.text.append(f"Versions: {versions}.")
    if not is_likelihood_fit(fit):
        detail.tables.append(_covariance_parameters(results))
        if not fit.converged and len(fit.history) > 1 and results.options.plots:
            from pymcglm import plots

            drawing.add(
                detail, "The solver's distance from the root.", lambda: plots.convergence(fit)
            )
    parts = [Section("Coefficients", tables=[_coefficients(results)]), data, detail]
    if len(results.responses) > 1 and results.anova.value is not None:
        parts.insert(0, Section("Test statistics", tables=[term_tests(results)]))
    for part in parts:
        part.folded = True
    return Section("Appendix", parts=parts)


def _coefficients(results: Results) -> Grid:
    fit, tidy, likelihood = results.fit, results.tidy, is_likelihood_fit(results.fit)
    unbiased = None
    if results.ratios and results.ratios.correction != "none" and fit.converged:
        unbiased = attempt(fit.corrected_params).value
    with_df, level = "den_df" in tidy, percent(results.options.level)
    # Beside the ratio tests of the terms, a Wald p-value would be a second one for the same thing.
    with_p = not results.by_ratios or results.profiles is not None
    headings = ["Coefficient", "Estimate", *["Less its bias"] * (unbiased is not None), "SE"]
    headings += [*["df"] * with_df, f"{level} CI", *["p"] * with_p]
    grid = Grid("Coefficients", headings, minor=set(range(2, len(headings) - 1)))
    links = {name: mean.link.name for name, mean in results.study.means.items()}
    for position, row in enumerate(tidy.to_dict("records")):
        if row["kind"] != "beta" and not likelihood:
            continue
        link = links.get(row["response"], "identity")
        if not likelihood and (len(links) > 1 or link != "identity"):
            grid.band(row["response"] + f", on the {link} scale" * (link != "identity"))
        places, name = decimals(row["std_error"]), results.study.coefficient_name(position)
        values = [row["estimate"], *([] if unbiased is None else [unbiased.iloc[position]])]
        cells = [number(value, places) for value in (*values, row["std_error"])]
        cells += [degrees(row["den_df"])] if with_df else []
        cells.append(interval(row["conf_low"], row["conf_high"], places))
        p = "" if name.endswith("Intercept") else p_value(row["p_value"])
        grid.rows.append([name, *cells, *[p] * with_p])
    if results.by_ratios:
        how = "invert the likelihood ratio test" if with_p else "are Wald's"
        grid.notes.append(f"The intervals {how}.")
    if any(" = " in row[0] for row in grid.rows):
        grid.notes.append(
            "A level is compared with its factor's reference level, without adjustment; in an "
            "interaction, where the other variables are at their reference levels or at zero."
        )
    return grid


def _covariance_parameters(results: Results) -> Grid:
    tidy = results.tidy.assign(name=results.fit.params.index)
    own: pd.DataFrame = tidy[tidy["kind"] != "beta"]
    grid = Grid("Parameters of the covariance, by name", ["Name", "Code", "Estimate", "SE"])
    grid.left, grid.minor = {0, 1}, {1}
    if len(own) > 200:
        own = own[own["kind"] != "rho"]
        grid.notes.append("The correlations between the responses are in the JSON report.")
    for row in own.to_dict("records"):
        sizes = (number(row[key], decimals(row["std_error"])) for key in ("estimate", "std_error"))
        grid.rows.append([row["name"], row["code"], *sizes])
    return grid
