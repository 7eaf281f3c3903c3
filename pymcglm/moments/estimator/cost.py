"""How long dense blocks will take, and which part of the model makes them dense."""

from collections.abc import Sequence

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.factors.dense import DenseSpace, ExchangeableSpace
from pymcglm.moments.model.bound import BoundModel
from pymcglm.structures.blocks import partition
from pymcglm.structures.grouped import RandomEffects

SLOW_SECONDS = 60.0
LARGE = 200  # rows in a block; smaller ones are slow only for their number
EVALUATIONS = 12  # in a usual fit
# One core's pace, in seconds: for each operation of a product, and for each entry of a matrix.
_PER_OPERATION, _PER_ENTRY = 1 / 35e9, 2e-8


def evaluation_seconds(model: BoundModel, sizes: Floats, counts: Floats, crossed: bool) -> float:
    """For one pass of the equations over dense blocks of these sizes, this many of each."""
    responses = len(model.outcomes)
    halves = sum(len(own.components) + (own.form.fixed_power is None) for own in model.outcomes)
    halves *= 3 * responses if crossed else 1
    operations = (responses + 3 * halves) * sizes**3
    return float(counts @ (operations * _PER_OPERATION + halves * sizes**2 * _PER_ENTRY))


def fit_seconds(model: BoundModel, batches: Sequence[Batch], crossed: bool) -> float:
    """For the large dense blocks among these batches."""
    varies = crossed or any(
        own.form.variance.added_power is not None or own.form.fixed_power is None
        for own in model.outcomes
    )
    sizes, counts = [], []
    for batch in batches:
        (size, count), space = batch.rows.shape, batch.space
        if size >= LARGE and isinstance(space, DenseSpace):
            alike = all(
                np.shape(own.matrices)[-1] == 1 and all(k.codes.shape[-1] == 1 for k in own.kernels)
                for own in batch.responses
            )
            # A missing cell costs about as much as one more column in every matrix.
            gaps = 0 if batch.missing is None else 2 * batch.missing[..., 0].sum() / size
            factors = (1 if alike and not varies else count) + gaps * count
            sizes.append(float(size))
            counts.append(0 if isinstance(space, ExchangeableSpace) else factors)
    return EVALUATIONS * evaluation_seconds(model, np.array(sizes), np.array(counts), crossed)


def in_words(seconds: float) -> str:
    minutes = max(round(seconds / 60), 1)
    if minutes > 120:
        return f"{round(minutes / 60):,} hours"
    return "a minute" if minutes == 1 else f"{minutes} minutes"


def why_dense(model: BoundModel, crossed: bool) -> str:
    """The terms that join the largest block, and what would spare it."""
    largest, reach = int(model.blocks.sizes.max()), {}
    for term in (term for own in model.outcomes for term in own.structure._summands()):
        if repr(term) not in reach:
            matrices = [part.matrix for part in term._components(model.evaluator, model.rows)]
            reach[repr(term)] = term, int(partition(matrices, len(model.rows)).sizes.max())
    related = {name: pair for name, pair in reach.items() if pair[1] > 1}
    others = [name for name, (term, _) in related.items() if not isinstance(term, RandomEffects)]
    whole = [name for name, (_, size) in related.items() if size == largest]
    if not related:
        return "Use fewer terms in the structure, or fewer rows."
    named = [name for name in whole if name in others][:1] or whole[:1] or list(related)
    joins = f"{' and '.join(named)} join{'s' * (len(named) == 1)} {largest:,} rows into one block"
    if others:
        which = "it" if named == others[:1] else others[0]
        reason = f"{which} has no low rank. Use smaller groups, or random effects."
    elif links := {own.form.covariance.name for own in model.outcomes} - {"identity"}:
        reason = f"the {min(links)} covariance link has no low rank. Leave covariance= out."
    elif crossed:
        reason = "R's convention between responses has no low rank. Use convention='exact'."
    elif model.missing() is not None:
        reason = "responses are missing in it. Fit them one at a time, or give missing='drop'."
    elif len(model.outcomes) > 1:
        reason = (
            "crossed or nested effects keep their low rank only with one response. Fit the "
            "responses one at a time, or move a grouping into the formula."
        )
    else:
        reason = "its effects are nearly as many as its rows. Use fewer slopes or groupings."
    return f"{joins}, which is dense because {reason}"
