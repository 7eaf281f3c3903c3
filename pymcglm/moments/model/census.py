"""The counts and checksums of a model's rows, which add up over its parts."""

from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm.moments.model.bound import BoundModel


@dataclass(frozen=True)
class Census:
    given: int
    incomplete: int
    rows: int
    blocks: int
    largest: int
    squared_sizes: float
    total_weight: float
    checksums: Floats  # (2, R): the weighted sums of each response and of its squares
    observed: Ints  # each response's number of values
    discarded: int

    @property
    def has_gaps(self) -> bool:
        return bool(self.observed.min() < self.rows)

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.given + other.given,
            self.incomplete + other.incomplete,
            self.rows + other.rows,
            self.blocks + other.blocks,
            max(self.largest, other.largest),
            self.squared_sizes + other.squared_sizes,
            self.total_weight + other.total_weight,
            self.checksums + other.checksums,
            self.observed + other.observed,
            self.discarded + other.discarded,
        )


def take_census(model: BoundModel) -> Census:
    sizes = model.blocks.sizes
    weights = np.ones(len(model.rows)) if model.weights is None else model.weights
    missing, values = model.missing(), (each.values for each in model.outcomes)
    filled = values if missing is None else map(np.nan_to_num, values)
    sums = [[weights @ own, weights * own @ own] for own in filled]
    gaps = np.zeros(len(sums), int) if missing is None else missing.sum(axis=1)
    return Census(
        given=len(model.evaluator.frame),
        incomplete=model.incomplete,
        rows=len(model.rows),
        blocks=model.count_informative(model.blocks),
        largest=int(sizes.max()),
        squared_sizes=float(np.sum(sizes**2.0)),
        total_weight=float(weights.sum()),
        checksums=np.transpose(sums),
        observed=len(model.rows) - gaps,
        discarded=model.discarded,
    )
