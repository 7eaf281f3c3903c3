"""How a response differs between values of a covariate: overall, or within a factor's levels."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pymcglm.design.syntax import Call, Name
from pymcglm.design.values import as_numbers
from pymcglm.documents.results.comparing import MOST_LEVELS, matters
from pymcglm.documents.results.study import terms_of, variable_name
from pymcglm.documents.results.tests import Tests
from pymcglm.inference import scales
from pymcglm.inference.estimable import of_full_rows
from pymcglm.inference.estimates import MeanModel
from pymcglm.inference.means import all_cells
from pymcglm.inference.prediction import with_intervals

_LOGS = {"log": np.log, "log2": np.log2, "log10": np.log10}


@dataclass(frozen=True)
class Slopes:
    response: str
    column: str
    step: str  # such as "each doubling of dose"
    kind: scales.Comparing
    frame: pd.DataFrame  # by, estimate, std_error, conf_low and conf_high, on the scale of `kind`
    factor: str | None = None  # within whose levels
    averaged: tuple[str, ...] = ()  # over these, with which the covariate may interact


def covariates(tests: Tests, mean: MeanModel) -> list[str]:
    study, factors = tests.study, tests.study.factors_of(mean)
    found = (column for term in terms_of(mean) for column in study.columns(term))
    return [column for column in dict.fromkeys(found) if column not in factors]


def crossed_factors(tests: Tests, mean: MeanModel, column: str) -> dict[str, bool]:
    """The factors that the covariate interacts with, and whether that matters."""
    found: dict[str, bool] = {}
    factors = tests.study.factors_of(mean)
    for term in terms_of(mean):
        if column in (columns := tests.study.columns(term)):
            for other in (each for each in columns if each in factors):
                found[other] = found.get(other, False) or matters(tests, mean, term)
    return found


def slopes(tests: Tests, mean: MeanModel, column: str) -> Slopes | None:
    """None where no one number describes it: a curve, or a product of covariates."""
    study = tests.study
    terms = [term for term in terms_of(mean) if column in study.columns(term)]
    factors = study.factors_of(mean)
    numeric = {v.label: v for t in terms for v in t.variables if study.column(v) not in factors}
    if len(numeric) != 1:
        return None
    if (variable := next(iter(numeric.values()))).levels or len(variable.suffixes) > 1:
        return None
    node, step, size = variable.node, f"each unit more of {variable_name(variable)}", 1.0
    logs = (log for name, log in _LOGS.items() if node == Call(name, (Name(column),)))
    multiple = 2.0
    if (log := next(logs, None)) is not None:
        values = as_numbers(study.evaluator.value(Name(column)))[tests.estimates.rows_of(mean)]
        multiple = 2.0 if values.max() >= 4 * values.min() else 1.1  # a step within the data
        step = f"each {'doubling' if multiple == 2 else '10% more'} of {column}"
        size = float(log(multiple))
    kind, crossed = scales.comparing(mean, study.evaluator), crossed_factors(tests, mean, column)
    columns = ["estimate", "std_error", "conf_low", "conf_high"]
    if not crossed:
        if len(terms) > 1 or len(terms[0].columns) != 1:
            return None
        frame = tests.tidy.iloc[[mean.positions.start + terms[0].columns[0]]][columns] * size
        return Slopes(mean.response, column, step, kind, kind.shown(frame).assign(by=""))
    factor = max(crossed, key=lambda name: crossed[name])
    if not (log or isinstance(node, Name)) or len(study.factors[factor]) > MOST_LEVELS:
        return None
    alone = replace(tests.estimates, means=[mean])
    low, high = (
        all_cells(alone, factor, None, {column: at})[0].families[0] for at in (1.0, multiple)
    )
    matrix, within = high.matrix - low.matrix, crossed[factor]
    matrix = matrix if within else matrix.mean(axis=0, keepdims=True)
    contrast, level = of_full_rows(alone, mean, matrix), tests.options.level
    frame = with_intervals(
        alone, mean, contrast, np.zeros(len(matrix)), "link", level, tests.reference.use_f
    )[columns]
    if tests.profiles and not mean.predictor.aliases:
        rows = np.zeros((len(matrix), len(alone.values)))
        rows[:, mean.positions] = matrix
        frame[columns[2:]] = [
            tests.profiles.profile(row, estimate, error, terms[0].label).interval(level)
            for row, (estimate, error) in zip(rows, frame[columns[:2]].to_numpy(), strict=True)
        ]
    frame = kind.shown(frame).assign(by=[f"{factor} = {k}" for k in low.levels] if within else "")
    averaged = tuple(name for name in crossed if not (within and name == factor))
    return Slopes(mean.response, column, step, kind, frame, factor if within else None, averaged)
