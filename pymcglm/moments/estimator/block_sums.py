"""The sums over a batch's blocks that only the covariance of the estimates needs."""

import numpy as np

from pymcglm._arrays import Floats, record
from pymcglm.moments.estimator.batch import Batch, ResponseBatch
from pymcglm.moments.estimator.gap_changes import GapChanges, gap_changes
from pymcglm.moments.estimator.gaps import Pattern
from pymcglm.moments.estimator.parameters import Layout, Slot
from pymcglm.moments.estimator.sums import Additive, flat
from pymcglm.moments.estimator.whitening import Whitened


@record
class BlockSums(Additive):
    mean_sensitivity: Floats
    outer: Floats
    not_binary: Floats  # for each response, how many batches are not single yes/no trials


def block_sums(
    batch: Batch, white: Whitened, layout: Layout, theta: Floats, with_outer: bool
) -> BlockSums:
    outer = np.zeros(())
    if with_outer:
        scores = block_scores(white, layout, white.precision)
        scores *= white.space.block_weights(batch.weights, batch.rows.shape[1])
        outer = scores @ scores.T
    pairs = zip(layout.slots, batch.responses, strict=True)
    not_binary = np.array([not _is_binary(slot, own) for slot, own in pairs], dtype=float)
    return BlockSums(mean_sensitivity(batch, white, layout, theta), outer, not_binary)


def _is_binary(slot: Slot, response: ResponseBatch) -> bool:
    return bool(
        slot.form.variance.binomial
        and (response.trials is None or (response.trials == 1).all())
        and ((response.values == 0) | (response.values == 1)).all()
    )


def block_scores(white: Whitened, layout: Layout, precision: Floats) -> Floats:
    """psi_b, each block's estimating functions, as columns: unweighted and uncorrected."""
    per_block, (first, second) = white.space.per_block, layout.pairs
    mixed = (precision @ flat(white.residuals)).reshape(white.residuals.shape)
    (seen, expected), changes = _observed(white, layout, precision)
    scores = [
        per_block(white.gradients[slot.beta] * own)
        for slot, own in zip(layout.slots, mixed, strict=True)
    ]
    products = mixed[first] * mixed[second] - expected[first, second, None, None]
    scores.append(2 * per_block(products))
    for r, halves in enumerate(white.pieces):
        forms = per_block(mixed[r] * halves.apply(white.residuals[r]))
        scores.append(2 * (forms - seen[r] * halves.traces()))
    stacked = np.concatenate(scores)
    if changes:
        stacked[layout.betas :] += changes.traces()
    return stacked


def _observed(
    white: Whitened, layout: Layout, precision: Floats
) -> tuple[Pattern, GapChanges | None]:
    """The responses to treat as complete, and the changes for any cells that they lack."""
    if white.gaps and white.gaps.pattern:
        return white.gaps.pattern, None
    everything = Pattern(np.ones(len(precision), bool), precision)
    return everything, gap_changes(white, layout) if white.gaps else None


def mean_sensitivity(batch: Batch, white: Whitened, layout: Layout, theta: Floats) -> Floats:
    """-S_lambda_beta(i, j) = tr(W_i dC/dbeta_j). It is linear in dSigma, so no beta needs an F."""
    result = np.zeros((layout.size - layout.betas, layout.betas))
    if not any(slot.form.variance.bases for slot in layout.slots):
        return result
    correlation, (first, second) = white.correlation, layout.pairs
    (seen, precision), changes = _observed(white, layout, white.precision)
    for s, (slot, own) in enumerate(zip(layout.slots, white.factored, strict=True)):
        variance = slot.form.variance
        if not variance.bases or not seen[s]:
            continue
        scale_rate = variance.log_slope(own.mean, slot.powers(theta)) / 2
        added_rate = variance.added_slope(own.mean) / own.scale**2
        # -S(i, j) = 2 <A_i, F_j>. The first A is the identity, and serves every rho.
        rates = [scale_rate[None]]
        if own.added is not None:
            rates[0] = rates[0] + (added_rate / 2 - scale_rate * own.added) * own.root.precisions()
        for t, halves in enumerate(white.pieces):
            coupling = precision[t, s] * correlation[t, s]
            rates.append(own.root.pairings(halves, coupling, t == s, scale_rate, added_rate))
        if changes:
            rates.append(own.dense.pairing(changes.partners(s), scale_rate, added_rate))
        slope = own.slope if batch.weights is None else own.slope * batch.weights
        paired = 2 * flat(np.concatenate(rates) * slope) @ flat(batch.responses[s].basis).T
        involved = precision[first, second] * ((first == s) | (second == s))
        of_rho, of_pieces, of_gaps = np.split(paired, [1, 1 + len(layout.dispersion_owner)])
        result[:, slot.beta] = np.concatenate([np.outer(involved, of_rho), of_pieces])
        result[:, slot.beta] += of_gaps if changes else 0
    return result
