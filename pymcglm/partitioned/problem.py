"""A problem whose blocks stay on Dask's workers. Only sums come back."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import dask
import numpy as np
import pandas as pd
from scipy import linalg

from pymcglm._arrays import Bools, Floats
from pymcglm._errors import InputError
from pymcglm._threads import one_thread
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.functions import State
from pymcglm.design.syntax import Name
from pymcglm.moments.census import Census
from pymcglm.moments.equations import System
from pymcglm.moments.model import Model
from pymcglm.moments.problem import Problem, Statement, bind, from_model
from pymcglm.moments.stacks import OutsideRegion
from pymcglm.moments.subsets import take_rows
from pymcglm.partitioned.grouping import grouping_column, keep_together
from pymcglm.partitioned.sample import concatenate, copied, learn_transforms, take_sample, used_rows
from pymcglm.partitioned.sizes import register_sizes
from pymcglm.structures.base import group_nodes

register_sizes()  # on import, because a worker imports this module to run our tasks


@dataclass(frozen=True)
class OnWorkers:
    """Shards as Dask tasks. A lost one is rebuilt from the table's own graph."""

    tasks: Sequence[Any]

    def map(self, function: Callable[[Any], Any]) -> "OnWorkers":
        shared = dask.delayed(functools.partial(_guarded, function), traverse=False, pure=False)
        return OnWorkers(
            [dask.delayed(operator.call, pure=False)(shared, task) for task in self.tasks]
        )

    def persist(self) -> "OnWorkers":
        return OnWorkers(dask.persist(*self.tasks))

    def gather(self) -> list[Any]:
        results = dask.compute(*self.tasks)
        for result in results:
            if isinstance(result, Exception):
                raise result
        return list(results)

    def sum(self, function: Callable[[Any], Any]) -> Any:
        # Added here in the order of the partitions, so that the scheduler cannot change a digit.
        return functools.reduce(operator.add, self.map(function).gather())


def _guarded(function: Callable[[Any], Any], value: Any) -> Any:
    """Return the expected errors, which a worker would otherwise log as crashes."""
    if isinstance(value, Exception):
        return value
    try:
        with one_thread():
            return function(value)
    except (InputError, OutsideRegion, np.linalg.LinAlgError) as error:
        return error.with_traceback(None)


@dataclass(frozen=True)
class PartitionedSystem(System):
    """`batches` are the sample's; the sums are over the parts."""

    parts: OnWorkers | None = None

    def total(self, function: Any, theta: Floats) -> Any:
        assert self.parts is not None
        choices = {
            "layout": self.layout,
            "crossed": self.crossed,
            "weight_power": self.weight_power,
        }
        return self.parts.sum(lambda part: replace(part.system, **choices).total(function, theta))


@dataclass(frozen=True)
class PartitionedProblem(Problem):
    parts: OnWorkers
    group: str | None
    of_sample: Problem
    states: dict[str, State]

    def shards(self) -> OnWorkers:
        return self.parts

    def sample(self) -> Problem:
        return self.of_sample.with_layout(self.layout)

    def clustered_by(self, cluster: Any) -> Problem:
        nodes = group_nodes(cluster, self.model.evaluator)
        names = [node.name for node in nodes if isinstance(node, Name)]
        if not nodes or self.group in names:
            return self
        if not names:
            raise InputError("With Dask data, the cluster must be a column, not an expression.")
        other = _distribute(self.statement, self.sample(), names[0], self.group, self.states)
        if other.census.blocks != self.census.blocks:
            raise InputError(
                f"The clusters of '{names[0]}' split rows that the model's structure correlates. "
                "Cluster by that grouping, or by a coarser one."
            )
        return other


def prepare_partitioned(statement: Statement) -> Problem:
    given = [statement.weights, *(v for r in statement.responses for v in (r.offset, r.trials))]
    if not all(isinstance(each, str | int | float | None) for each in given):
        raise InputError("With Dask data, give weights, offsets and trials as columns' names.")
    columns = Evaluator(statement.frame._meta)
    group = grouping_column(statement.responses, columns)
    states = learn_transforms(statement, statement.frame.to_delayed(), columns)
    together = keep_together(statement.frame, group)
    local = replace(statement, frame=None)
    sample = take_sample(local, together.to_delayed(), group, states)
    evaluator = Evaluator(sample, statement.functions, copied(states))
    of_sample = from_model(replace(statement, frame=sample), bind(statement, evaluator))
    return _distribute(statement, of_sample, None, group, states, together)


def _distribute(
    statement: Statement,
    sample: Problem,
    cluster: str | None,
    group: str | None,
    states: dict[str, State],
    together: Any = None,
) -> PartitionedProblem:
    frame = keep_together(statement.frame, cluster) if together is None else together
    build = functools.partial(_build_part, sample, group, states)
    built = OnWorkers(frame.to_delayed()).map(build).persist()
    counts = built.map(lambda part: part if isinstance(part, Census) else part.census).gather()
    parts = OnWorkers([task for task, own in zip(built.tasks, counts, strict=True) if own.rows])
    census, own = functools.reduce(operator.add, counts), sample.system
    system = PartitionedSystem(
        own.batches, own.layout, own.correct, own.crossed, census, parts=parts
    )
    return PartitionedProblem(
        statement, sample.model, system, sample.parameters, parts, group, sample, states
    )


def _build_part(
    sample: Problem, group: str | None, states: dict[str, State], part: pd.DataFrame
) -> Problem | Census:
    """Bind the partition together with the sample, so that it learns the same levels; then drop
    the sample's rows. A partition with no row to use gives only its counts."""
    statement, shown = sample.statement, sample.statement.frame
    rows, incomplete = np.zeros(0), 0
    if len(part):
        rows, incomplete = used_rows(
            statement, Evaluator(part, statement.functions, copied(states))
        )
    if not len(rows):
        return Census(len(part), incomplete, 0, 0, 0, 0.0, 0.0, 0 * sample.census.checksums)
    apart = (
        np.ones(len(shown), bool) if group is None else ~shown[group].isin(part[group]).to_numpy()
    )
    evaluator = Evaluator(concatenate([part, shown[apart]]), statement.functions, copied(states))
    both = bind(statement, evaluator)
    _check_same_model(both, sample.model, len(rows), apart[sample.model.rows])
    own = take_rows(both, np.arange(len(rows)), np.zeros(len(rows), np.intp))
    outcomes, bases = [], {}
    for outcome, like in zip(own.outcomes, sample.model.outcomes, strict=True):
        mean, transform = outcome.mean, like.mean.transform
        if id(mean.basis) not in bases:
            change = linalg.solve_triangular(mean.transform, transform)
            bases[id(mean.basis)] = (change.T @ mean.basis.T).T
        outcomes.append(
            replace(outcome, mean=replace(mean, basis=bases[id(mean.basis)], transform=transform))
        )
    model = replace(own, outcomes=outcomes, incomplete=incomplete, evaluator=evaluator.on(part))
    return from_model(replace(statement, frame=None), model, like=sample.system)


def _check_same_model(model: Model, sample: Model, first: int, shared: Bools) -> None:
    """The model's rows from `first` on are the sample's `shared` rows, and are treated alike."""
    for own, like in zip(model.outcomes, sample.outcomes, strict=True):
        names = [[*each.mean.names, *(z.name for z in each.components)] for each in (own, like)]
        same = names[0] == names[1] and all(
            np.allclose(a.matrix.times(own.values)[first:], b.matrix.times(like.values)[shared])
            for a, b in zip(own.components, like.components, strict=True)
        )
        if not same:
            raise InputError(
                f"The partitions disagree about the levels or the time steps of '{own.name}'. Make "
                "its factors and times categorical, with data.categorize()."
            )
