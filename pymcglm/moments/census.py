"""The counts that describe a model's rows, wherever those rows are."""

from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.model import Model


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
        )


def take_census(model: Model) -> Census:
    sizes = model.blocks.sizes
    weights = np.ones(len(model.rows)) if model.weights is None else model.weights
    sums = [[weights @ each.values, weights * each.values @ each.values] for each in model.outcomes]
    return Census(
        given=len(model.evaluator.frame),
        incomplete=model.incomplete,
        rows=len(model.rows),
        blocks=len(sizes),
        largest=int(sizes.max()),
        squared_sizes=float(np.sum(sizes**2.0)),
        total_weight=float(weights.sum()),
        checksums=np.transpose(sums),
    )
