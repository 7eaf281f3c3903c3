"""Choose the low rank for large blocks of random effects, and cut such a model into batches."""

from collections.abc import Iterator, Sequence

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._memory import check_memory
from pymcglm.moments.estimator.batch import Batch, gather_batches, orthonormal_taus
from pymcglm.moments.estimator.batches import LOW_RANK_FROM
from pymcglm.moments.factors.base import Space
from pymcglm.moments.factors.effects import Effects, read_effects
from pymcglm.moments.model.bound import BoundModel
from pymcglm.structures.effects import on_stand_ins

# Dense blocks are as quick below these: a typical size, and the sum of the sizes cubed.
LEAST_SIZE = 40
LEAST_WORK = 5e6
_ROWS_PER_BATCH = 32_768
_ENTRIES_PER_BATCH = 150_000  # of one response's F times its gradients
_DENSE_EFFECTS_PER_BATCH = 100
_ROWS_PER_SIZE = 1_000


def low_rank_effects(model: BoundModel, crossed: bool) -> list[Effects] | None:
    """Each response's matrices, if their low rank is the quicker way to factor the blocks."""
    sizes, outcomes = model.blocks.sizes, model.outcomes
    if sizes.max() < max(LEAST_SIZE, 2) or crossed or model.missing() is not None:
        return None
    work = np.sum(sizes**3.0)
    if (typical := np.sqrt(work / sizes.sum())) < LEAST_SIZE or work < LEAST_WORK:
        return None
    known: dict[int, Effects | None] = {}
    effects = []
    for outcome in outcomes:
        if outcome.form.covariance.name != "identity":
            return None
        if (key := id(outcome.components)) not in known:
            known[key] = read_effects(outcome.components, len(model.rows))
        if (own := known[key]) is None:
            return None
        if outcome.form.variance.added_power is None and not own.own.any(axis=0).all():
            return None
        effects.append(own)
    terms = [term for own in effects for term in own.terms]
    if not terms or max(len(term.columns) for term in terms) ** 2 * LEAST_SIZE > 16 * typical**2:
        return None
    if all(term.levels == len(sizes) for term in terms):
        return None if _two_numbers_serve(model, effects[0]) else effects
    # Several responses are joined through their Cholesky factors, which crossing makes dense.
    if len(effects) > 1:
        return None
    return effects if np.sum(dense_effects(model, effects[0]) ** 3) <= work else None


def _two_numbers_serve(model: BoundModel, effects: Effects) -> bool:
    """An `ExchangeableSpace` is quicker still, unless its batch for each size makes too many."""
    form, sizes = model.outcomes[0].form, np.unique(model.blocks.sizes)
    shared = form.fixed_power is not None and form.variance.added_power is None
    few = sizes[0] >= LOW_RANK_FROM and len(sizes) * _ROWS_PER_SIZE <= len(model.rows)
    return len(model.outcomes) == 1 and shared and few and effects.is_uniform


def dense_effects(model: BoundModel, effects: Effects) -> Floats:
    """For each block, the number of its effects besides those of the first term."""
    counts = np.zeros(len(model.blocks.sizes))
    for term in effects.terms[1:]:
        block = np.empty(term.levels, np.intp)
        block[term.groups] = model.blocks.block
        counts += len(term.columns) * np.bincount(block, minlength=len(counts))
    return counts


def low_rank_batches(
    model: BoundModel, effects: Sequence[Effects], transforms: Sequence[Floats] | None
) -> tuple[list[Batch], list[Floats]]:
    """As `make_batches`."""
    # Imported here, as most fits need none of them.
    from pymcglm.moments.factors.crossed import CrossedSpace
    from pymcglm.moments.factors.crossing import Crossing
    from pymcglm.moments.factors.ordered import OrderedSpace

    dense = dense_effects(model, effects[0])
    _check_size(effects[0], dense.max())
    working: dict[int, tuple[Effects, Floats]] = {}
    for r, (outcome, own) in enumerate(zip(model.outcomes, effects, strict=True)):
        if id(own) not in working:
            transform = transforms[r] if transforms else orthonormal_taus(outcome, own.gram_root())
            mixing = on_stand_ins([part.matrix for part in outcome.components], transform)
            working[id(own)] = own.mixed(mixing.T), transform
    chunks: list[tuple[Ints, Space]] = []
    held = []
    for rows, sizes in _chunks(model, dense):
        taken = {key: own.take(rows) for key, (own, _) in working.items()}
        space: Space = (ordered := OrderedSpace(sizes))
        if dense.any():
            space = CrossedSpace(sizes, Crossing.of(taken[id(effects[0])].terms, ordered.block))
        chunks.append((rows[:, None], space))
        held.append([(taken[id(own)], ()) for own in effects])
    return gather_batches(model, chunks, held), [working[id(own)][1] for own in effects]


def _chunks(model: BoundModel, dense: Floats) -> Iterator[tuple[Ints, Ints]]:
    """Runs of whole blocks, as their rows and their sizes. A large block is alone."""
    split = model.blocks
    widths = (
        len(own.mean.names) * (len(own.components) + (own.form.fixed_power is None))
        for own in model.outcomes
    )
    most = min(max(_ENTRIES_PER_BATCH // max(widths), 4096), _ROWS_PER_BATCH)
    loads = np.maximum(split.sizes / most, dense / _DENSE_EFFECTS_PER_BATCH)
    ends = np.cumsum(loads)
    runs = np.floor((ends - loads / 2) * np.ceil(ends[-1]) / ends[-1])
    cuts = np.flatnonzero(np.diff(runs)) + 1
    rows = np.split(split.order, np.cumsum(split.sizes)[cuts - 1])
    return zip(rows, np.split(split.sizes, cuts), strict=True)


def _check_size(effects: Effects, dense: float) -> None:
    if dense:
        check_memory(
            8 * (12 + len(effects.terms[0].columns) ** 2) * dense**2,
            f"The model, with {dense:,.0f} crossed effects besides those of its largest grouping,",
            "Use fewer groups or slopes in the other groupings.",
        )
