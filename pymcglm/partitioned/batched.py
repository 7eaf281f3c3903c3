"""A model whose blocks stay on Dask's workers. Only sums come back."""

import functools
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import CONSTANTS, Evaluator
from pymcglm.design.syntax import Name, Node, is_call, parse, walk
from pymcglm.design.table import get_series
from pymcglm.moments.estimator.batched import BatchedModel, from_model
from pymcglm.moments.estimator.system import System
from pymcglm.moments.model.census import Census
from pymcglm.moments.model.rows import needed_nodes
from pymcglm.moments.model.stated import StatedModel
from pymcglm.partitioned.binding import bind_part
from pymcglm.partitioned.columns import read_columns
from pymcglm.partitioned.grouping import Key, Placement, block_key, hashes, keep_together
from pymcglm.partitioned.lazy import lazy_by_row
from pymcglm.partitioned.sample import take_sample, used_rows, value_nodes, with_whole_layout
from pymcglm.partitioned.transforms import Reader, check_row_wise, learn
from pymcglm.partitioned.workers import OnWorkers
from pymcglm.structures.groups import group_label, group_nodes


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
            "anchor": self.anchor,
        }
        return self.parts.sum(lambda part: replace(part.system, **choices).total(function, theta))


@dataclass(frozen=True)
class PartitionedModel(BatchedModel):
    parts: OnWorkers
    placement: Placement  # of the structure's groups
    of_sample: BatchedModel
    reader: Reader

    why_slow = "on Dask"

    def shards(self) -> OnWorkers:
        return self.parts

    def restated(self, statement: StatedModel) -> BatchedModel:
        return prepare_partitioned(statement)

    def in_memory(self, purpose: str) -> NoReturn:
        raise InputError(f"{purpose} needs the data in memory. Fit to data.compute() for it.")

    def by_row(self, function: Callable[[BatchedModel], Floats]) -> Any:
        return lazy_by_row(self, self.parts, bool(self.placement.buckets), function)

    def stand_in(self) -> dict[str, Any]:
        return {
            "sample": self.of_sample.statement.frame,
            "states": self.reader.states,
            "weight_unit": self.reader.statement.weight_unit,
            "census": vars(self.census),
        }

    def rows_to_predict(self) -> Any:
        return self.statement.frame

    def sample(self) -> BatchedModel:
        return self.of_sample.with_layout(self.layout)

    def clustered_by(self, cluster: Any) -> BatchedModel:
        key, nodes = self.placement.key, tuple(group_nodes(cluster, self.model.evaluator))
        if not nodes or set(nodes) == set(key):
            return self
        frame, reader = _read(self.statement, self.reader, nodes)
        if not all(isinstance(node, Name) for node in nodes):
            parts = OnWorkers(frame.to_delayed())
            parts.map(lambda part: check_row_wise(reader.on(part), nodes)).gather()
        frame, groups = keep_together(frame, key, reader)
        leaders = functools.partial(_first_used_rows, reader.statement, key) if key else None
        frame, clusters = keep_together(frame, nodes, reader, leaders)
        other = _distribute(self.statement, self.sample(), reader, frame, groups)
        if other.census.blocks != self.census.blocks or not _holds(clusters, other.parts):
            raise InputError(
                f"The clusters of '{group_label(cluster, self.model.evaluator)}' split rows that "
                "the model's structure groups, or are missing in some. Cluster by that grouping, "
                "or by a coarser one."
            )
        return other


def prepare_partitioned(statement: StatedModel) -> BatchedModel:
    given = [statement.weights, *(v for r in statement.responses for v in (r.offset, r.trials))]
    if not all(isinstance(each, str | int | float | np.number | None) for each in given):
        raise InputError("With Dask data, give weights, offsets and trials as columns' names.")
    reader = Reader(replace(statement, frame=None))
    key = block_key(statement.responses, reader.on(statement.frame._meta))
    frame, reader = _read(statement, reader)
    frame, placement = keep_together(frame, key, reader)
    sample, mean_weight = take_sample(reader, frame, key)
    unit = statement.weight_unit or mean_weight
    reader = replace(reader, statement=replace(reader.statement, weight_unit=unit))
    # The other columns are there by name, for messages and for a cluster to be chosen among.
    sample = sample.reindex(columns=statement.frame.columns.unique())
    sample, model = with_whole_layout(reader, frame, key, sample)
    of_sample = from_model(replace(reader.statement, frame=sample), model)
    batched = _distribute(statement, of_sample, reader, frame, placement)
    if not _holds(placement, batched.parts):
        raise InputError(
            "The partitions of the data changed while they were read, and now split a group. Fit "
            "to data.persist()."
        )
    return batched


def _model_columns(statement: StatedModel, cluster: Key = ()) -> tuple[list[Node], list[str]]:
    """The expressions that are read, and their columns in the table's order."""
    meta = statement.frame._meta
    nodes = [
        *needed_nodes(statement.responses, statement.evaluator(meta), statement.weights)[0],
        *cluster,
    ]
    for node in nodes:  # a wrong name is answered here, where all the right ones are known
        if not any(is_call(part, "C") for part in walk(node)):  # C's names may be contrasts
            for name in _names([node]) - CONSTANTS.keys():
                get_series(meta, name)
    columns = _names([*nodes, *(parse(each.formula) for each in statement.responses)])
    return nodes, [name for name in meta.columns if name in columns]


def _names(nodes: list[Node]) -> set[str]:
    return {part.name for node in nodes for part in walk(node) if isinstance(part, Name)}


def _read(statement: StatedModel, reader: Reader, cluster: Key = ()) -> tuple[Any, Reader]:
    """The columns that the model and a cluster need, and what their functions learn from them."""
    nodes, names = _model_columns(statement, cluster)
    columns = reader.on(statement.frame._meta)
    read = value_nodes(statement, columns) + [n for n in cluster if not isinstance(n, Name)]
    as_values = list(dict.fromkeys(name for node in read for name in columns.columns(node)))
    frame, examples = read_columns(statement.frame, names, as_values)
    return frame, learn(reader, nodes, frame, examples)


def _distribute(
    statement: StatedModel, sample: BatchedModel, reader: Reader, frame: Any, placement: Placement
) -> PartitionedModel:
    build = functools.partial(
        bind_part, sample, reader, placement.key, _model_columns(statement)[1]
    )
    built = OnWorkers(frame.to_delayed()).map(build).persist()
    counts = built.map(lambda part: part if isinstance(part, Census) else part.census).gather()
    parts = OnWorkers([task for task, own in zip(built.tasks, counts, strict=True) if own.rows])
    census, own = functools.reduce(operator.add, counts), sample.system
    system = PartitionedSystem(
        own.batches, own.layout, own.correct, own.crossed, census, own.restriction, parts=parts
    )
    return PartitionedModel(
        statement, sample.model, system, sample.parameters, parts, placement, sample, reader
    )


def _holds(placement: Placement, parts: OnWorkers) -> bool:
    """Whether no group is split among the very parts that the workers hold."""
    extents = parts.map(lambda part: placement.extent(part.model.evaluator, part.model.rows))
    return not placement.key or placement.holds(extents.gather())


def _first_used_rows(statement: StatedModel, key: Key, evaluator: Evaluator) -> Ints:
    """For each row, the first used row of its group: dropped rows count among its occasions."""
    groups, used = pd.factorize(hashes(key, evaluator))[0], used_rows(statement, evaluator)[0]
    leaders = np.unique(groups, return_index=True)[1]
    present, first = np.unique(groups[used], return_index=True)
    leaders[present] = used[first]
    return leaders[groups]
