"""A linear predictor on the fitted rows, held in a well-conditioned basis."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, listing
from pymcglm._memory import check_memory
from pymcglm.design.contrasts import Contrasts
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor
from pymcglm.design.matrix import Design, check_width, learn_design
from pymcglm.design.rank import orthonormalise
from pymcglm.design.syntax import Node


@dataclass(frozen=True)
class LinearPredictor:
    """eta = basis @ working + offset, and the coefficients are transform @ working."""

    design: Design
    names: list[str]
    basis: Floats
    transform: Floats
    offsets: tuple[Node, ...] = ()
    offset: Floats | None = None

    def with_offsets(
        self, offsets: Sequence[Node], evaluator: Evaluator, rows: Ints
    ) -> "LinearPredictor":
        return replace(self, offsets=tuple(offsets), offset=total_offset(offsets, evaluator, rows))

    def at(self, working: Floats) -> Floats:
        linear = self.basis @ working
        return linear if self.offset is None else linear + self.offset


def linear_predictor(
    predictor: Predictor,
    evaluator: Evaluator,
    rows: Ints,
    contrasts: Contrasts,
    owner: str,
    spare: int = 1,
) -> LinearPredictor:
    design = learn_design(predictor, evaluator, rows, contrasts)
    if not design.width:
        raise InputError(f"{owner} has no coefficients. Give it an intercept or a term.")
    check_width(design, len(rows), owner, spare)
    check_memory(24.0 * design.width * len(rows), f"{owner}'s model matrix", "Use fewer terms.")
    names = design.column_names()
    if repeated := [name for name in dict.fromkeys(names) if names.count(name) > 1]:
        raise InputError(
            f"{owner} has two columns named {listing(repeated)}. Rename a covariate or a level."
        )
    return LinearPredictor(
        design, names, *orthonormalise(design.matrix(evaluator, rows), names, owner)
    )


def total_offset(offsets: Sequence[Node], evaluator: Evaluator, rows: Ints) -> Floats | None:
    if not offsets:
        return None
    return np.sum([evaluator.numbers(node, rows, "an offset") for node in offsets], axis=0)
