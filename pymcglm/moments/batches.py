"""Cut a model's rows into batches: blocks of one size, few enough to stay in the cache."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm._memory import check_memory
from pymcglm.design.rank import dependencies, describe_dependencies, invert_triangular
from pymcglm.moments.model import Model
from pymcglm.moments.outcome import Outcome
from pymcglm.structures.blocks import BlockSet, block_sets

_ROWS_PER_BATCH = 16_384
_ENTRIES_PER_BATCH = 131_072


@dataclass(frozen=True)
class ResponseBatch:
    values: Floats  # (m, B)
    basis: Floats  # (p, m, B)
    offset: Floats | None
    trials: Floats | None
    matrices: Floats  # (D, m, m, B), or (D, m, m, 1) when the blocks share them


@dataclass(frozen=True)
class Batch:
    rows: Ints  # (m, B)
    weights: Floats | None  # (B,)
    responses: list[ResponseBatch]


def make_batches(model: Model, crossed: bool) -> tuple[list[Batch], list[Floats]]:
    """The batches and, for each response, the T in tau = T @ working tau.

    The batches hold orthonormal combinations of the Z, so that neither the units nor the origin
    of a covariate can make the equations ill conditioned. `crossed` says that R's derivatives
    between responses will be computed, which no two blocks share.
    """
    outcomes = model.outcomes
    sets = list(block_sets(model.blocks, model.matrices()))
    shares_all = not crossed and all(
        outcome.form.variance.added_power is None and outcome.form.fixed_power is not None
        for outcome in outcomes
    )
    _check_size(sets, outcomes, crossed)
    chunks = [_chunks(each, shares_all) for each in sets]
    built: dict[int, tuple[list[list[Floats]], Floats]] = {}
    for outcome in outcomes:
        if id(outcome.components) not in built:
            built[id(outcome.components)] = _matrices(outcome, sets, chunks, model.blocks.position)
    batches = []
    for set_number, own_chunks in enumerate(chunks):
        for number, rows in enumerate(own_chunks):
            bases = {id(outcome.mean.basis): outcome.mean.basis for outcome in outcomes}
            gathered = {key: basis.T.take(rows, axis=1) for key, basis in bases.items()}
            responses = [
                ResponseBatch(
                    outcome.values[rows],
                    gathered[id(outcome.mean.basis)],
                    _take(outcome.mean.offset, rows),
                    _take(outcome.trials, rows),
                    built[id(outcome.components)][0][set_number][number],
                )
                for outcome in outcomes
            ]
            batches.append(Batch(rows, _take(model.weights, rows[0]), responses))
    return batches, [built[id(outcome.components)][1] for outcome in outcomes]


def _take(values: Floats | None, rows: Ints) -> Floats | None:
    return None if values is None else values[rows]


def _chunks(blocks: BlockSet, shares_all: bool) -> list[Ints]:
    size, count = blocks.rows.shape
    if blocks.equal and shares_all:
        most = max(_ROWS_PER_BATCH // size, size)  # one factorisation should serve many blocks
    else:
        most = max(min(_ROWS_PER_BATCH // size, _ENTRIES_PER_BATCH // size**2), 1)
    pieces = np.array_split(blocks.rows, -(-count // most), axis=1)
    return [np.ascontiguousarray(piece) for piece in pieces]


def _check_size(sets: Sequence[BlockSet], outcomes: Sequence[Outcome], crossed: bool) -> None:
    taus = sum(len(outcome.components) for outcome in outcomes)
    stored = sum(len(each.rows) ** 2.0 * (1 if each.equal else each.rows.shape[1]) for each in sets)
    largest = max(len(each.rows) for each in sets)
    derivatives = (taus + len(outcomes)) * (len(outcomes) if crossed else 1)
    working = (3 * derivatives + 4 * len(outcomes) + 4) * largest**2.0
    check_memory(
        8 * (2 * taus * stored + working),
        f"The model, whose largest block of correlated rows has {largest:,} rows,",
        "Crossed or overlapping groups join into one block: use smaller groups, nest them, or "
        "move a grouping into the formula.",
    )


def _matrices(
    outcome: Outcome, sets: Sequence[BlockSet], chunks: list[list[Ints]], position: Ints
) -> tuple[list[list[Floats]], Floats]:
    """The working matrices of each chunk of each set, and their transform."""
    count = len(outcome.components)

    def build(rows: Ints) -> Floats:
        stack = np.array([part.matrix.blocks(rows, position) for part in outcome.components])
        return stack[..., :1].copy() if (stack == stack[..., :1]).all() else stack

    factor = np.zeros((count, count))
    distinct = []
    for blocks, own in zip(sets, chunks, strict=True):
        stacks = [build(blocks.rows[:, :1])] if blocks.equal else [build(rows) for rows in own]
        for stack, rows in zip(stacks, [blocks.rows] if blocks.equal else own, strict=True):
            entries = stack.reshape(count, -1).T * np.sqrt(rows.shape[1] / stack.shape[-1])
            factor = np.linalg.qr(np.vstack([factor, entries[entries.any(axis=1)]]), mode="r")
        distinct.append(stacks)
    if found := dependencies(factor, [part.name for part in outcome.components]):
        raise InputError(
            f"In the structure of '{outcome.name}', one matrix repeats others: "
            f"{describe_dependencies(found, 'is zero on the complete rows')}. Remove it."
        )
    factor *= np.sign(np.diag(factor))[:, None]
    transform = invert_triangular(factor) * np.sqrt(len(position))
    working = [[np.tensordot(transform.T, stack, 1) for stack in stacks] for stacks in distinct]
    repeats = [len(own) if blocks.equal else 1 for blocks, own in zip(sets, chunks, strict=True)]
    return [stacks * times for stacks, times in zip(working, repeats, strict=True)], transform
