"""A model and its data, in words."""

import numpy as np
import pandas as pd

from pymcglm._errors import InputError, listing
from pymcglm.design.syntax import deparse
from pymcglm.design.table import read_column
from pymcglm.design.values import Factor, Logical, as_factor, as_numbers, is_dates
from pymcglm.display.table import Table
from pymcglm.documents.document import Section
from pymcglm.fit_protocol import Fit, is_likelihood_fit, is_moment_fit
from pymcglm.inference.wald import says_small_design
from pymcglm.likelihood.fitted.storage import expressions_read
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.model.rows import needed_nodes
from pymcglm.structures.groups import group_nodes

_VARIANCES = {
    "constant": "does not change with the mean",
    "tweedie": "is proportional to mean^p",
    "poisson_tweedie": "is the mean, plus a multiple of mean^p",
    "geom_tweedie": "is mean^2, plus a multiple of mean^p",
    "binomialP": "is proportional to (mean (1 - mean))^p",
    "binomialPQ": "is proportional to mean^p (1 - mean)^q",
}


def model_in_words(fit: Fit, test: str | None) -> list[str]:
    notes, warnings = fit.summary(test=test).tables[0].notes, fit._estimates.warnings
    facts = [note for note in notes if note not in warnings and not says_small_design(note)]
    if is_likelihood_fit(fit):
        return [
            f"{fit._bound.response} has a location and a dispersion, which were estimated by "
            f"maximum likelihood. The distribution is {fit.family!r}.",
            *facts,
        ]
    outcomes = fit._fitted.batched.model.outcomes
    joined = "The responses may be correlated with each other. " * (len(outcomes) > 1)
    return [
        *map(_response_in_words, outcomes),
        f"{joined}The model assumes only means and covariances, and no distribution.",
        " ".join(facts[:-3]),
        " ".join(facts[-3:]),
    ]


def _response_in_words(outcome: BoundResponse) -> str:
    form, terms = outcome.form, [t.label for t in outcome.mean.design.terms if t.variables]
    mean = (
        f"The probability that {outcome.name} is '{outcome.success}'"
        if outcome.success
        else f"The mean of {outcome.name}"
    )
    text = f"{mean} depends on {_and(terms)}" if terms else f"{mean} has only an intercept"
    text += f", through the {form.link.name} link" * (form.link.name != "identity")
    if outcome.mean.offsets:
        text += f", with the offset {_and([deparse(node) for node in outcome.mean.offsets])}"
    text += f". Its variance {variance_in_words(outcome)}"
    if repr(outcome.structure) == "Identity()":
        return f"{text}. Its rows are independent."
    link = f", through the {form.covariance.name} link" * (form.covariance.name != "identity")
    return f"{text}. Its rows have the covariance structure {outcome.structure!r}{link}."


def variance_in_words(outcome: BoundResponse) -> str:
    form = outcome.form
    text = _VARIANCES[form.variance.name if form.variance.bases else "constant"]
    text += " over the number of trials" * (outcome.trials is not None)
    if not form.variance.bases:
        return text
    if form.fixed_power is None:
        return f"{text} (the power is estimated)"
    if list(form.fixed_power) == [1]:
        return text.replace("(mean (1 - mean))^p", "mean (1 - mean)").replace("mean^p", "the mean")
    powers = [f"{name} = {value:g}" for name, value in zip("pq", form.fixed_power, strict=False)]
    return f"{text} ({_and(powers)})"


def _and(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), items[-1]]))


def columns_used(fit: Fit) -> set[str]:
    evaluator = fit._estimates.evaluator
    if is_moment_fit(fit):
        statement = fit._fitted.batched.statement
        nodes = needed_nodes(statement.responses, evaluator, statement.weights)[0]
        nodes = [*nodes, *group_nodes(fit._choice.cluster, evaluator)]
    elif is_likelihood_fit(fit):
        nodes = expressions_read(fit._statement, fit._bound, evaluator)
    return {name for node in nodes for name in evaluator.columns(node)}


def column_table(frame: pd.DataFrame, used: set[str]) -> Table:
    """A report may be shared, so it shows nothing of the other columns but their names."""
    rows = [
        [str(name), *_describe(frame, name), int(column.isna().sum())]
        for name, column in frame.items()
        if name in used
    ]
    others = [name for name in frame.columns if name not in used]
    notes = [f"Not used: {listing(others, 30)}."] * bool(others)
    names = ["column", "read as", "values", "missing"]
    return Table(pd.DataFrame(rows, columns=names), "Columns", notes)


def _describe(frame: pd.DataFrame, name: object) -> tuple[str, str]:
    try:
        value = read_column(frame, name)  # type: ignore[arg-type]
    except InputError:
        return "other", "not usable in a formula"
    if isinstance(value, Factor):
        levels = value.used_levels()
        return f"{'ordered ' * value.ordered}factor, {len(levels):,} levels", listing(levels, 6)
    if isinstance(value, Logical):
        return "logical", "FALSE, TRUE"
    if is_dates(value) and (days := as_factor(value).levels):
        return "date", f"{days[0]} to {days[-1]}"
    numbers = as_numbers(value)
    if np.isnan(numbers).all():
        return "empty", ""
    return "number", f"{np.nanmin(numbers):.6g} to {np.nanmax(numbers):.6g}"


def data_section(fit: Fit) -> Section:
    source = fit._fitted.batched.statement if is_moment_fit(fit) else fit._statement
    if source.frame is None:
        return Section("Data", ["A Dask data frame, which the saved fit does not hold."])
    if not isinstance(source.frame, pd.DataFrame):
        return Section("Data", [f"A Dask data frame, in {source.frame.npartitions:,} partitions."])
    frame: pd.DataFrame = source.frame
    notes = frame.attrs.get("notes")
    origin = [" ".join(map(str, notes))] if isinstance(notes, list) else []
    return Section("Data", origin, [column_table(frame, columns_used(fit))])
