"""Stage 3: the model cut into batches of blocks, ready for the equations."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Protocol

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints, record
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.display.forecast import forecast
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.estimator.batch import without_gaps
from pymcglm.moments.estimator.batches import make_batches
from pymcglm.moments.estimator.cost import (
    LARGE,
    SLOW_SECONDS,
    evaluation_seconds,
    fit_seconds,
    in_words,
    why_dense,
)
from pymcglm.moments.estimator.low_rank import low_rank_batches, low_rank_effects
from pymcglm.moments.estimator.parameters import Layout, make_layout, name_parameters
from pymcglm.moments.estimator.restriction import of_fixed
from pymcglm.moments.estimator.system import System
from pymcglm.moments.factors.end_to_end import EndToEndSpace
from pymcglm.moments.model.bound import BoundModel, bind, check_estimable
from pymcglm.moments.model.census import Census, take_census
from pymcglm.moments.model.fixed import with_fixed
from pymcglm.moments.model.stated import StatedModel
from pymcglm.structures.kernels import Places, kernel_terms


class Shards(Protocol):
    def map(self, function: Callable[[Any], Any]) -> "Shards":
        """Apply a function to each, and keep the results where they are."""

    def persist(self) -> "Shards":
        """Compute them once, for repeated use."""

    def sum(self, function: Callable[[Any], Any]) -> Any:
        """Apply a function to each, and return the total."""


@record
class Whole:
    value: Any

    def map(self, function: Callable[[Any], Any]) -> "Whole":
        return Whole(function(self.value))

    def persist(self) -> "Whole":
        return self

    def sum(self, function: Callable[[Any], Any]) -> Any:
        return function(self.value)


@dataclass(frozen=True)
class BatchedModel:
    """`system` sums over all the rows. A subclass may hold only a sample in `model`."""

    statement: StatedModel
    model: BoundModel
    system: System
    parameters: list[Parameter]

    why_slow: ClassVar[str | None] = None  # if a refit is slow however few the rows are

    @property
    def layout(self) -> Layout:
        return self.system.layout

    @property
    def census(self) -> Census:
        return self.system.census

    def nonlinear_terms(self) -> Iterator[tuple[Ints, Places]]:
        """Each one's positions in the vector, its variances first; and the term."""
        for outcome, slot in zip(self.model.outcomes, self.layout.slots, strict=True):
            for first, places in kernel_terms(outcome.components):
                yield slot.tau.start + first + np.arange(places.parameters), places

    def with_layout(self, layout: Layout) -> "BatchedModel":
        return replace(self, system=replace(self.system, layout=layout))

    def shards(self) -> Shards:
        """Models in memory, with this layout, that together hold each row once."""
        return Whole(self)

    def total(self, function: Callable[[Evaluator, Ints], Any]) -> Any:
        """Sum a function of the data and its used rows, over the shards."""
        return self.shards().sum(lambda part: function(part.model.evaluator, part.model.rows))

    def clustered_by(self, cluster: Any) -> "BatchedModel":
        """The same model, with no cluster split between shards."""
        return self

    def sample(self) -> "BatchedModel":
        """The rows from which to find a start."""
        return self

    def restated(self, statement: StatedModel) -> "BatchedModel":
        """Another model of the same data."""
        return prepare(statement)

    def in_memory(self, purpose: str) -> BoundModel:
        """The model with all its rows, for work that cannot go shard by shard."""
        return self.model

    @property
    def is_low_rank(self) -> bool:
        return isinstance(self.system.batches[0].space, EndToEndSpace)

    def dense_seconds(self) -> float:
        """Roughly, for one pass over the blocks' entries."""
        sizes = self.model.blocks.sizes * 1.0
        return evaluation_seconds(self.model, sizes, np.ones(len(sizes)), self.system.crossed)

    def dense(self, purpose: str) -> "BatchedModel":
        """The same model, for work that needs the entries of its blocks' factors."""
        model = self.in_memory(purpose)
        if not self.is_low_rank:
            return self
        if (seconds := self.dense_seconds()) > SLOW_SECONDS:
            raise InputError(
                f"{purpose} needs every entry of the covariance, whose largest block has "
                f"{self.census.largest:,} rows. That would take about {in_words(seconds)}; the fit "
                "itself used only the blocks' low rank. Use smaller groups."
            )
        return from_model(self.statement, model, self.system, dense=True)

    def warn_if_slow(self) -> None:
        model, crossed = self.model, self.system.crossed
        if self.census.largest < LARGE:
            return
        seconds = fit_seconds(model, self.system.batches, crossed)
        if (seconds := seconds * self.census.rows / len(model.rows)) > SLOW_SECONDS:
            forecast(
                f"This fit may take {in_words(seconds)} on one core: {why_dense(model, crossed)}"
            )

    def by_row(self, function: Callable[["BatchedModel"], Floats]) -> pd.DataFrame:
        """A frame of a function's (R, N) values on each shard."""
        model = self.model
        names = [outcome.name for outcome in model.outcomes]
        return pd.DataFrame(function(self).T, model.evaluator.frame.index[model.rows], names)

    def stand_in(self) -> dict[str, Any] | None:
        """What a file holds in place of the rows, if it cannot hold them."""
        return None

    def rows_to_predict(self) -> Any:
        """The default for new data; None stands for the fitted rows."""
        return None


def prepare(statement: StatedModel) -> BatchedModel:
    return from_model(statement, bind(statement, statement.evaluator(statement.frame)))


def from_model(
    statement: StatedModel, model: BoundModel, like: System | None = None, dense: bool = False
) -> BatchedModel:
    """With `like`, in the working parameters of that system."""
    parameters = with_fixed(name_parameters(model.outcomes), statement.fixed)
    if like is None:
        check_estimable(model.outcomes, parameters)
    # R's derivatives are the true ones for one response, and for independent rows.
    several = len(model.outcomes) > 1 and bool(model.blocks.sizes.max() > 1)
    crossed = (statement.convention == "r" and several) if like is None else like.crossed
    given = None if like is None else [slot.tau_transform for slot in like.layout.slots]
    if not dense and (effects := low_rank_effects(model, crossed)):
        batches, tau_transforms = low_rank_batches(model, effects, given)
    else:
        batches, tau_transforms = make_batches(model, crossed, given)
    layout = make_layout(model.outcomes, tau_transforms) if like is None else like.layout
    census, restriction = take_census(model), of_fixed(parameters)
    system = System(batches, layout, statement.correct, crossed, census, restriction)
    return BatchedModel(statement, model, system, parameters)


def with_values(batched: BatchedModel, values: Floats) -> BatchedModel:
    """The same design, with other (R, N) responses."""
    values = batched.model.with_same_gaps(values)
    if (np.nanmin(values, axis=1) == np.nanmax(values, axis=1)).any():
        raise InputError("A response is constant.")
    outcomes = [
        replace(o, values=own) for o, own in zip(batched.model.outcomes, values, strict=True)
    ]
    filled = [without_gaps(own) for own in values]
    batches = [
        replace(
            batch,
            responses=[
                replace(data, values=own[batch.rows])
                for data, own in zip(batch.responses, filled, strict=True)
            ],
        )
        for batch in batched.system.batches
    ]
    model = replace(batched.model, outcomes=outcomes)
    return replace(batched, model=model, system=replace(batched.system, batches=batches))
