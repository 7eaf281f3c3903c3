"""A model as the user stated it, and the same made ready for the equations."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator, OldRules, UserFunctions
from pymcglm.design.functions import State
from pymcglm.design.table import is_dask
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.batches import make_batches
from pymcglm.moments.census import Census, take_census
from pymcglm.moments.equations import Equations, System
from pymcglm.moments.layout import Layout, make_layout, name_parameters
from pymcglm.moments.model import Model, build_model
from pymcglm.moments.shards import Shards, Whole
from pymcglm.moments.specification import Response


@dataclass(frozen=True)
class Statement:
    """All that defines the estimates."""

    responses: Sequence[Response]
    frame: Any  # a pandas or Dask data frame
    weights: Any
    functions: UserFunctions | None
    correct: bool
    convention: str
    weight_unit: float | None = None  # weights are divided by it; by default, by their mean
    old_rules: OldRules | None = None

    def evaluator(self, frame: Any, states: dict[str, State] | None = None) -> Evaluator:
        return Evaluator(frame, self.functions, states, self.old_rules)


@dataclass(frozen=True)
class Problem:
    """With Dask data, `model` holds a sample of the rows, and `system` sums over all of them."""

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

    def shards(self) -> Shards:
        """Problems in memory, with this layout, that together hold each row once."""
        return Whole(self)

    def total(self, function: Callable[[Evaluator, Ints], Any]) -> Any:
        """Sum a function of the data and its used rows, over the shards."""
        return self.shards().sum(lambda part: function(part.model.evaluator, part.model.rows))

    def clustered_by(self, cluster: Any) -> "Problem":
        """The same problem, with no cluster split between shards."""
        return self

    def sample(self) -> "Problem":
        """The rows from which to find a start."""
        return self

    def in_memory(self, purpose: str) -> Model:
        if is_dask(self.statement.frame):
            raise InputError(f"{purpose} needs the data in memory. Fit to data.compute() for it.")
        return self.model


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

    def shards(self) -> Shards:
        """This point on each shard's rows."""
        layout, rest = (
            self.problem.layout,
            (self.theta, self.covariance, self.variability, self.moments),
        )
        return self.problem.shards().map(lambda part: Fitted(part.with_layout(layout), *rest))


def prepare(statement: Statement) -> Problem:
    if is_dask(statement.frame):
        # Imported here, because it builds on this module and needs Dask.
        from pymcglm.partitioned.problem import prepare_partitioned

        return prepare_partitioned(statement)
    return from_model(statement, bind(statement, statement.evaluator(statement.frame)))


def bind(statement: Statement, evaluator: Evaluator) -> Model:
    # R's bias correction depends on the scale of the weights, and counts rows of weight zero.
    as_in_r = statement.convention == "r"
    unit = 1.0 if as_in_r else statement.weight_unit
    return build_model(statement.responses, evaluator, statement.weights, unit, as_in_r)


def from_model(statement: Statement, model: Model, like: System | None = None) -> Problem:
    """With `like`, in the working parameters of that system."""
    # R's derivatives are the true ones for one response, and for independent rows.
    several = len(model.outcomes) > 1 and bool(model.blocks.sizes.max() > 1)
    crossed = (statement.convention == "r" and several) if like is None else like.crossed
    given = None if like is None else [slot.tau_transform for slot in like.layout.slots]
    batches, tau_transforms = make_batches(model, crossed, given)
    layout = make_layout(model.outcomes, tau_transforms) if like is None else like.layout
    system = System(batches, layout, statement.correct, crossed, take_census(model))
    return Problem(statement, model, system, name_parameters(model.outcomes))
