"""Cut a model's rows into batches: blocks of one size, few enough to stay in the cache."""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymcglm._arrays import Bools, Floats, Ints, record
from pymcglm._memory import check_memory
from pymcglm.design.rank import householder_factor
from pymcglm.moments import stacks
from pymcglm.moments.estimator.batch import Batch, gather_batches, orthonormal_taus, shared
from pymcglm.moments.estimator.common_basis import pair_products
from pymcglm.moments.estimator.cost import why_dense
from pymcglm.moments.factors.dense import DenseSpace, ExchangeableSpace, ScalarSpace
from pymcglm.moments.factors.occasions import OccasionMatrices, OccasionSpace, Tables
from pymcglm.moments.model.bound import BoundModel
from pymcglm.moments.model.response import BoundResponse
from pymcglm.structures.blocks import BlockSet, block_sets, exchangeable_form
from pymcglm.structures.effects import on_stand_ins, stand_in
from pymcglm.structures.kernels import Kernel, kernel_terms, linear_positions
from pymcglm.structures.matrices import Diagonal
from pymcglm.structures.occasions import OccasionForm, occasion_form

_ROWS_PER_BATCH = 16_384
_ENTRIES_PER_BATCH = 131_072
_GAP_ENTRIES_PER_BATCH = 400_000
_PATTERN_ENTRIES_PER_BATCH = 2_000_000  # the solver forms none of them
_COMMON_PATTERN = 200  # blocks plus rows, from which one pattern of gaps gets its own batch
_COMMON_OCCASIONS = 100  # blocks, from which those with the same occasions do
BY_OCCASIONS_FROM = 28  # taus, below which their dense matrices are as fast
COMMON_BASIS_FROM, _PRODUCTS = 20_000, 8_000_000  # rows times pairs of coefficients
LOW_RANK_FROM = 65  # below this, one shared dense factor is as fast


@record
class _Plan:
    """A set of blocks, the chunks that it is cut into, and the form of its matrices."""

    blocks: BlockSet
    chunks: list[Ints]
    space: DenseSpace


def make_batches(
    model: BoundModel, crossed: bool, transforms: Sequence[Floats] | None = None
) -> tuple[list[Batch], list[Floats]]:
    """The batches and, for each response, the T in tau = T @ working tau, unless that is given.

    `crossed` asks for R's derivatives between responses, which no two blocks share.
    """
    outcomes = model.outcomes
    shares_all = not crossed and all(
        outcome.form.variance.added_power is None and outcome.form.fixed_power is not None
        for outcome in outcomes
    )
    missing = model.missing()
    if missing is None and (form := _unstructured_form(outcomes)):
        return _by_occasions(model, form, shares_all, transforms)
    low_rank = shares_all and len(outcomes) == 1 and missing is None
    eigenvalues = _exchangeable_forms(model) if low_rank else None
    sets = block_sets(model.blocks, model.matrices())
    plans = [_plan(each, shares_all, eigenvalues is not None) for each in sets]
    if missing is not None:
        plans = [own for plan in plans for own in _by_gaps(plan, missing, _gap_width(outcomes))]
        _check_gaps(plans, missing, outcomes)
    _check_size(plans, model, crossed)
    built: dict[int, tuple[list[Floats], Floats]] = {}
    kernels: dict[int, list[list[Kernel]]] = {}
    for r, outcome in enumerate(outcomes):
        if id(outcome.components) not in built:
            given = None if transforms is None else transforms[r]
            built[id(outcome.components)] = _matrices(outcome, model, plans, eigenvalues, given)
            kernels[id(outcome.components)] = _kernels(outcome, plans)
    keys = [id(outcome.components) for outcome in outcomes]
    chunks = [(rows, plan.space) for plan in plans for rows in plan.chunks]
    held = [[(built[key][0][c], kernels[key][c]) for key in keys] for c in range(len(chunks))]
    batches = gather_batches(model, chunks, held)
    if len(batches) == 1 and not shares_all:
        batches = [_with_common_basis(batches[0])]
    return batches, [built[key][1] for key in keys]


def _with_common_basis(batch: Batch) -> Batch:
    """The products pay if the responses are several but fewer than their betas; and they are held,
    so only for a model of one batch."""
    basis, responses = batch.responses[0].basis, len(batch.responses)
    common = all(data.basis is basis for data in batch.responses) and batch.missing is None
    pays = 1 < responses <= len(basis) and COMMON_BASIS_FROM <= len(basis) * basis.size <= _PRODUCTS
    if common and pays and len(batch.rows) == 1:
        return replace(batch, basis_products=pair_products(basis[:, 0]))
    return batch


def _unstructured_form(outcomes: Sequence[BoundResponse]) -> OccasionForm | None:
    form, parts = outcomes[0].form, outcomes[0].components
    if len(outcomes) > 1 or form.covariance.name != "identity" or form.fixed_power is None:
        return None
    return occasion_form([z.matrix for z in parts]) if len(parts) >= BY_OCCASIONS_FROM else None


def _by_occasions(
    model: BoundModel, form: OccasionForm, shares_all: bool, transforms: Sequence[Floats] | None
) -> tuple[list[Batch], list[Floats]]:
    sets = block_sets(model.blocks, [Diagonal(form.occasions + 1.0)], _COMMON_OCCASIONS)
    plans = [_plan(each, shares_all, False) for each in sets]
    _check_size(plans, model, False)
    if transforms is None:
        present = np.zeros((len(form.numbers), len(model.blocks.sizes)))
        present[form.occasions, model.blocks.block] = 1
        counts = np.bincount(form.numbers.ravel(), (present @ present.T).ravel())
        padded = np.vstack([(form.entries * np.sqrt(counts)).T, np.zeros((len(form.entries),) * 2)])
        transforms = [orthonormal_taus(model.outcomes[0], householder_factor(padded))]
    tables = Tables(form.numbers, transforms[0].T @ form.entries)
    chunks = [(rows, OccasionSpace(len(rows))) for plan in plans for rows in plan.chunks]
    chunks.sort(key=lambda chunk: chunk[0].shape[1])  # small ones pool their sums while adjacent
    held = [[(OccasionMatrices(tables, shared(form.occasions[rows])), ())] for rows, _ in chunks]
    return gather_batches(model, chunks, held), list(transforms)


def _gap_width(outcomes: Sequence[BoundResponse]) -> int:
    """About as many as the rhos, powers and taus."""
    return sum(len(each.components) + 1 + r for r, each in enumerate(outcomes))


def _by_gaps(plan: _Plan, missing: Bools, parameters: int) -> Iterator[_Plan]:
    """Set apart the blocks with each number of missing cells, and those of each common pattern."""
    rows = plan.blocks.rows
    cells = missing[:, rows].reshape(-1, rows.shape[1])
    counts = cells.sum(axis=0)
    keys = np.random.default_rng(0).integers(1, 2**40, len(cells)) @ cells
    pattern = pd.factorize(keys)[0]
    frequent = np.bincount(pattern)[pattern] * (len(rows) + 1) >= _COMMON_PATTERN
    common = frequent & (plan.blocks.equal or len(rows) == 1)
    kinds = np.where(common & (counts > 0), -1 - pattern, counts)
    for chosen in pd.Series(kinds).groupby(kinds).indices.values():
        own, gaps = rows[:, chosen], counts[chosen[0]]
        most = plan.chunks[0].shape[1]
        if gaps:
            single = len(rows) == 1 and common[chosen[0]]
            entries = _PATTERN_ENTRIES_PER_BATCH if single else _GAP_ENTRIES_PER_BATCH
            most = min(most, entries // (len(cells) * (gaps * parameters + len(cells))))
        pieces = np.array_split(own, -(-len(chosen) // max(most, 1)), axis=1)
        chunks = [np.ascontiguousarray(piece) for piece in pieces]
        yield _Plan(BlockSet(own, plan.blocks.equal), chunks, plan.space)


def _check_gaps(plans: Sequence[_Plan], missing: Bools, outcomes: Sequence[BoundResponse]) -> None:
    firsts = [plan.blocks.rows[:, 0] for plan in plans]
    entries = max(len(outcomes) * len(rows) * float(missing[:, rows].sum()) for rows in firsts)
    betas = sum(len(each.mean.names) for each in outcomes)
    check_memory(
        8 * _gap_width(outcomes) * (6 * entries + 4.0 * betas**2),
        "Keeping the rows with missing responses",
        "Use fewer responses or terms, smaller groups, or missing='drop'.",
    )


def _exchangeable_forms(model: BoundModel) -> Floats | None:
    """One response's sums are the same for any square root of its covariance, so a random
    intercept can use the symmetric one, which two numbers describe."""
    parts = model.outcomes[0].components
    if model.blocks.sizes.max() < LOW_RANK_FROM or any(kernel_terms(parts)):
        return None
    forms = [exchangeable_form(model.blocks, stand_in(part.matrix)) for part in parts]
    return None if any(form is None for form in forms) else np.array(forms)


def _plan(blocks: BlockSet, shares_all: bool, exchangeable: bool) -> _Plan:
    size, count = blocks.rows.shape
    low_rank = exchangeable and size >= LOW_RANK_FROM
    most = _ROWS_PER_BATCH // size
    if blocks.equal and shares_all and not low_rank:
        most = max(most, size)  # one factorisation should serve many blocks
    elif not low_rank:
        most = min(most, _ENTRIES_PER_BATCH // size**2)
    pieces = np.array_split(blocks.rows, -(-count // max(most, 1)), axis=1)
    space = (ExchangeableSpace if low_rank else DenseSpace if size > 1 else ScalarSpace)(size)
    return _Plan(blocks, [np.ascontiguousarray(piece) for piece in pieces], space)


def _check_size(plans: Sequence[_Plan], model: BoundModel, crossed: bool) -> None:
    outcomes = model.outcomes
    taus = sum(len(outcome.components) for outcome in outcomes)
    sizes = [len(plan.space.multiplicity) for plan in plans]
    copies = [1 if plan.blocks.equal else plan.blocks.rows.shape[1] for plan in plans]
    derivatives = (taus + len(outcomes)) * (len(outcomes) if crossed else 1)
    working = (3 * derivatives + 4 * len(outcomes) + 4) * max(sizes) ** 2.0
    check_memory(
        8 * (2 * taus * np.dot(np.square(sizes, dtype=float), copies) + working),
        f"The model, whose largest block of correlated rows has {max(sizes):,} rows,",
        lambda: why_dense(model, crossed),
    )


def _kernels(outcome: BoundResponse, plans: Sequence[_Plan]) -> list[list[Kernel]]:
    """The nonlinear terms on each chunk."""

    def on(rows: Ints) -> list[Kernel]:
        return [places.on(rows, first) for first, places in kernel_terms(outcome.components)]

    chunks: list[list[Kernel]] = []
    for plan in plans:
        equal = plan.blocks.equal
        chunks += [on(plan.chunks[0][:, :1])] * len(plan.chunks) if equal else map(on, plan.chunks)
    return chunks


def _matrices(
    outcome: BoundResponse,
    model: BoundModel,
    plans: Sequence[_Plan],
    eigenvalues: Floats | None,
    transform: Floats | None,
) -> tuple[list[Floats], Floats]:
    """The working matrices of each chunk, and their transform."""
    linear = linear_positions(outcome.components)
    if not linear:
        empty = (np.zeros((0, len(rows), len(rows), 1)) for plan in plans for rows in plan.chunks)
        return list(empty), np.eye(len(outcome.components))
    parts, among = [outcome.components[k] for k in linear], np.ix_(linear, linear)
    count, split, matrices = len(parts), model.blocks, [part.matrix for part in parts]

    def build(rows: Ints, space: DenseSpace) -> Floats:
        if eigenvalues is not None and isinstance(space, ExchangeableSpace):
            stack = eigenvalues[:, :, None, split.block[rows[0]]] * stacks.identity(2)
        else:
            stack = np.array([stand_in(z).blocks(rows, split.position) for z in matrices])
        return shared(stack)

    factor: Floats = np.zeros((count, count))
    distinct = []  # each stack, with the number of chunks that use it
    for plan in plans:
        equal = plan.blocks.equal
        for rows in [plan.blocks.rows] if equal else plan.chunks:
            stack = build(rows[:, :1] if equal else rows, plan.space)
            distinct.append((stack, len(plan.chunks) if equal else 1))
            counts = plan.space.multiplicity[:, None, None] * rows.shape[1] / stack.shape[-1]
            entries = (stack * np.sqrt(counts)).reshape(count, -1).T
            stacked = np.vstack([factor, entries[entries.any(axis=1)]])
            factor = householder_factor(stacked)
    if transform is None:
        transform = orthonormal_taus(outcome, factor)
    mixing = on_stand_ins(matrices, transform[among])
    working = [[np.tensordot(mixing.T, stack, 1)] * uses for stack, uses in distinct]
    return [stack for repeated in working for stack in repeated], transform
