"""A batch: some whole blocks, with each response's data on their rows."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from pymcglm._arrays import Bools, Floats, Ints, record
from pymcglm._errors import InputError
from pymcglm.design.rank import (
    dependencies,
    describe_dependencies,
    householder_factor,
    invert_triangular,
)
from pymcglm.moments.factors.base import Space
from pymcglm.moments.model.bound import BoundModel
from pymcglm.moments.model.response import BoundResponse
from pymcglm.structures.effects import on_stand_ins
from pymcglm.structures.kernels import Kernel, linear_positions


@record
class ResponseBatch:
    values: Floats  # (m, B)
    basis: Floats  # (p, m, B)
    offset: Floats | None
    trials: Floats | None
    matrices: Any  # the working Z, as the batch's space holds them
    kernels: Sequence[Kernel] = ()  # the nonlinear terms, whose parameters have no matrix

    @cached_property
    def spread(self) -> float:
        return float(np.ptp(self.values))


@record
class Batch:
    rows: Ints  # (m, B)
    weights: Floats | None  # (B,); or (m, 1) if the blocks lie end to end
    responses: list[ResponseBatch]
    space: Space
    missing: Bools | None = None  # (R, m, B), or (R, m, 1) for one pattern; as many in each block
    basis_products: Floats | None = None  # see common_basis.py


def gather_batches(
    model: BoundModel,
    chunks: Sequence[tuple[Ints, Space]],
    held: Sequence[Sequence[tuple[Any, Sequence[Kernel]]]],
) -> list[Batch]:
    """`held` has, for each chunk of rows and each response, its matrices and kernels."""
    outcomes, missing = model.outcomes, model.missing()
    bases = {id(outcome.mean.basis): outcome.mean.basis for outcome in outcomes}
    values, batches = [without_gaps(outcome.values) for outcome in outcomes], []
    for (rows, space), matrices in zip(chunks, held, strict=True):
        gathered = {key: basis.T.take(rows, axis=1) for key, basis in bases.items()}
        responses = [
            ResponseBatch(
                values[r][rows],
                gathered[id(outcome.mean.basis)],
                _offset_on(outcome.mean.offset, rows),
                _take(outcome.trials, rows),
                *matrices[r],
            )
            for r, outcome in enumerate(outcomes)
        ]
        weights = _take(model.weights, space.leaders(rows))
        batches.append(Batch(rows, weights, responses, space, _gaps_on(missing, rows)))
    return batches


def _take(values: Floats | None, rows: Ints) -> Floats | None:
    return None if values is None else values[rows]


def _offset_on(offset: Floats | None, rows: Ints) -> Floats | None:
    """An offset may be missing with its response."""
    return None if offset is None else np.where(np.isnan(own := offset[rows]), 0.0, own)


def without_gaps(values: Floats) -> Floats:
    """The equations ignore what a missing cell holds, so long as it is a possible value."""
    missing = np.isnan(values)
    if not missing.any():
        return values
    return np.where(missing, 0 if missing.all() else values[missing.argmin()], values)


def _gaps_on(missing: Bools | None, rows: Ints) -> Bools | None:
    if missing is None or not (own := missing[:, rows]).any():
        return None
    return shared(own)


def shared(stack: np.ndarray) -> np.ndarray:
    """One block for all, if they are the same."""
    return stack[..., :1].copy() if (stack == stack[..., :1]).all() else stack


def orthonormal_taus(outcome: BoundResponse, factor: Floats) -> Floats:
    """The T in tau = T @ working tau, from a square root of the stand-ins' tr(Z_a Z_b).

    The working Z are orthonormal, so that neither the units nor the origin of a covariate can make
    the equations ill conditioned.
    """
    linear, whole = linear_positions(outcome.components), np.eye(len(outcome.components))
    parts = [outcome.components[k] for k in linear]
    if found := dependencies(factor, [part.name for part in parts]):
        raise InputError(
            f"In the structure of '{outcome.name}', one matrix repeats others: "
            f"{describe_dependencies(found, 'is zero on the complete rows')}. Remove it."
        )
    stated = on_stand_ins([part.matrix for part in parts], np.eye(len(parts)))
    factor = householder_factor(factor @ stated)
    positive = factor * np.sign(np.diag(factor))[:, None]
    whole[np.ix_(linear, linear)] = invert_triangular(positive) * np.sqrt(len(outcome.values))
    return whole
