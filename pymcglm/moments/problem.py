"""A model as the user stated it, and the same made ready for the equations."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm.design.evaluate import Evaluator, UserFunctions
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.batches import make_batches
from pymcglm.moments.census import Census, take_census
from pymcglm.moments.equations import Equations, System
from pymcglm.moments.layout import Layout, make_layout, name_parameters
from pymcglm.moments.model import Model, build_model
from pymcglm.moments.specification import Response


@dataclass(frozen=True)
class Statement:
    """All that defines the estimates."""

    responses: Sequence[Response]
    frame: pd.DataFrame
    weights: Any
    functions: UserFunctions | None
    correct: bool
    convention: str


@dataclass(frozen=True)
class Problem:
    statement: Statement
    model: Model
    system: System
    parameters: list[Parameter]

    @property
    def layout(self) -> Layout:
        return self.system.layout

    @property
    def census(self) -> Census:
        return self.system.census

    def with_layout(self, layout: Layout) -> "Problem":
        return replace(self, system=replace(self.system, layout=layout))


@dataclass(frozen=True)
class Fitted:
    """A problem at a point, with the model-based covariance of its working parameters."""

    problem: Problem
    theta: Floats
    covariance: Floats
    variability: Floats
    moments: str

    @cached_property
    def equations(self) -> Equations:
        return self.problem.system.at(self.theta)

    @cached_property
    def precision(self) -> Floats:
        """The inverse of the correlation matrix between responses."""
        return np.linalg.inv(self.problem.layout.correlation(self.theta))


def prepare(statement: Statement) -> Problem:
    as_in_r = statement.convention == "r"
    evaluator = Evaluator(statement.frame, statement.functions)
    # R keeps a row of weight zero, which then still counts in the bias correction.
    model = build_model(statement.responses, evaluator, statement.weights, keep_weightless=as_in_r)
    # R's derivatives are the true ones for one response, and for independent rows.
    crossed = as_in_r and len(model.outcomes) > 1 and model.blocks.sizes.max() > 1
    batches, tau_transforms = make_batches(model, bool(crossed))
    layout = make_layout(model.outcomes, tau_transforms)
    system = System(batches, layout, statement.correct, bool(crossed), take_census(model))
    return Problem(statement, model, system, name_parameters(model.outcomes))
