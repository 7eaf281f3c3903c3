"""The sums over a batch's blocks that the equations need: a pure function of the parameters."""

from dataclasses import dataclass, fields, replace
from typing import Self

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.gap_changes import GapChanges, gap_changes
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.whitening import Whitened


class Additive:
    """A dataclass of sums over blocks."""

    def __add__(self, other: Self) -> Self:
        names = [field.name for field in fields(self)]  # type: ignore[arg-type]
        return type(self)(*(getattr(self, name) + getattr(other, name) for name in names))


@dataclass(frozen=True)
class Sums(Additive):
    """Weighted sums over blocks, except those named plain. Y is a piece, on response t."""

    rows: float
    log_determinant: float  # of the Sigma_r
    residual_gram: Floats  # e_r' e_s
    cross: Floats  # Dw' e_s
    gram: Floats  # Dw' Dw
    plain_gram: Floats
    traces: Floats  # tr Y
    plain_traces: Floats
    quadratic: Floats  # e_s' Y e_t
    inner: Floats  # tr(Y_a Y_b')
    product: Floats  # tr(Y_a Y_b)
    plain_leverage: Floats  # (Y Dw_t)' Dw, the pieces one below another
    # What missing cells take away, or add to the leverage: see gap_changes.py.
    lost_cells: float = 0.0
    lost_gram: Floats | float = 0.0
    plain_lost_gram: Floats | float = 0.0
    lost_traces: Floats | float = 0.0
    plain_lost_traces: Floats | float = 0.0
    lost_information: Floats | float = 0.0
    plain_gap_leverage: Floats | float = 0.0


def flat(vectors: Floats) -> Floats:
    return vectors.reshape(len(vectors), -1)


def on_blocks(values: Floats, blocks: Floats) -> Floats:
    """(n, blocks) values, though the blocks may share one column."""
    return np.broadcast_to(values, (len(values), len(blocks)))


def batch_sums(white: Whitened, layout: Layout, weights: Floats | None) -> Sums:
    space, (size, count) = white.space, white.residuals.shape[1:]
    block_weights = space.block_weights(weights, count)
    residuals, gradients = flat(white.residuals), flat(white.gradients)
    weighted = residuals if weights is None else flat(white.residuals * weights)
    plain_gram = gradients @ gradients.T
    acting = list(zip(white.pieces, white.residuals, layout.beta_slices, strict=True))
    quadratic = np.concatenate([flat(halves.apply(own)) for halves, own, _ in acting])
    # Filled in place and multiplied once: this product is most of the cost of many responses.
    lengths = [len(halves) * (beta.stop - beta.start) for halves, _, beta in acting]
    moved, end = np.empty((sum(lengths), size, count)), 0
    for (halves, _, beta), length in zip(acting, lengths, strict=True):
        out = moved[end : (end := end + length)].reshape(len(halves), -1, size, count)
        halves.apply(white.gradients[beta], out)
    traces = np.concatenate([on_blocks(halves.traces(), block_weights) for halves in white.pieces])
    logs = sum(
        space.per_block(np.log(own.scale)) + own.root.log_determinants() for own in white.factored
    )
    inner, product = space.products(white.pieces, block_weights)
    sums = Sums(
        rows=size * count if weights is None else size * count * weights.mean(),
        log_determinant=2 * float(np.dot(logs, block_weights)),
        residual_gram=weighted @ residuals.T,
        cross=gradients @ weighted.T,
        gram=plain_gram if weights is None else flat(white.gradients * weights) @ gradients.T,
        plain_gram=plain_gram,
        traces=traces @ block_weights,
        plain_traces=traces.sum(axis=1),
        quadratic=quadratic @ weighted.T,
        inner=inner,
        product=product,
        plain_leverage=flat(moved) @ gradients.T,
    )
    return (
        sums if white.gaps is None else _with_gaps(sums, gap_changes(white, layout), block_weights)
    )


def _with_gaps(sums: Sums, changes: GapChanges, weights: Floats) -> Sums:
    lost, traces = changes.lost, changes.traces()
    traces, over_blocks = np.broadcast_to(traces, (len(traces), len(weights))), ([0, 1], [0, 1])
    return replace(
        sums,
        log_determinant=sums.log_determinant + float(changes.gaps.log_determinant @ weights),
        lost_cells=lost.shape[1] * weights.sum(),
        lost_gram=np.tensordot(lost * weights[:, None, None], lost, over_blocks),
        plain_lost_gram=np.tensordot(lost, lost, over_blocks),
        lost_traces=traces @ weights,
        plain_lost_traces=traces.sum(axis=1),
        lost_information=changes.information(weights),
        plain_gap_leverage=changes.leverage(),
    )
