"""The printed summary of a likelihood model."""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from pymcglm.display.table import Summary, Table
from pymcglm.likelihood.fitted.rowwise import is_weibull
from pymcglm.likelihood.model.bound import BoundModel, StatedModel

_MOST_SETTINGS = 12


def summarise(
    statement: StatedModel,
    bound: BoundModel,
    tidy: pd.DataFrame,
    warnings: Sequence[str],
    notes: Sequence[str],
    by_row: pd.DataFrame,
) -> Summary:
    model, used = bound.model, len(bound.rows)
    facts = [
        f"Location: {statement.formula}, with the {model.link.name} link.",
        f"Dispersion: {statement.dispersion}, with the {model.dispersion_link.name} link.",
        f"Rows: {used:,} used, {len(statement.frame) - used:,} dropped as incomplete.",
    ]
    if statement.censoring is not None:
        facts.append(f"Censoring: {model.scheme.label}; {model.scheme.observed.sum():,} failures.")
    title = f"Likelihood model of {bound.response}: {model.family!r}"
    shown = tidy.assign(term=bound.names())
    shown = shown.drop(columns=["response", "kind", "code", "conf_low", "conf_high"])
    method = [note for note in tidy.attrs["notes"] if note not in warnings]
    tables = [
        Table(pd.DataFrame(), title, [*warnings, *facts, *notes]),
        Table(shown, "Estimates, with Wald tests", method),
    ]
    if is_weibull(model):
        tables.append(_weibull_table(bound, by_row[["weibull_shape", "weibull_scale"]]))
    return Summary(tables)


def _weibull_table(bound: BoundModel, by_row: pd.DataFrame) -> Table:
    model, evaluator = bound.model, bound.evaluator
    nodes = model.location.needs() + model.dispersion.needs()
    columns = list(dict.fromkeys(name for node in nodes for name in evaluator.columns(node)))
    settings = evaluator.frame[columns].iloc[bound.rows].reset_index(drop=True)
    first = np.flatnonzero(~settings.duplicated()) if columns else np.array([0])
    logged = re.fullmatch(r"log\(([^(),]+)\)", bound.response)
    title = f"Weibull shape and scale of {logged[1] if logged else f'exp({bound.response})'}"
    if len(first) > _MOST_SETTINGS:
        spread = by_row.agg(["min", "median", "max"]).rename_axis("over the rows").reset_index()
        return Table(spread, title, ["fitted_parameters() gives them for every row."])
    frame = pd.concat([settings, by_row.reset_index(drop=True)], axis=1).iloc[first]
    return Table(frame.reset_index(drop=True), title)
