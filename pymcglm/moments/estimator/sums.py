"""The sums over a batch's blocks that the equations need: a pure function of the parameters."""

from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from pymcglm._arrays import Floats, record
from pymcglm.moments.estimator.common_basis import CommonBasis, Leverage
from pymcglm.moments.estimator.gap_changes import GapChanges, gap_changes
from pymcglm.moments.estimator.gaps import Pattern
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.factors.postponed import Postponed, finished


class Additive:
    """A dataclass of sums over blocks."""

    def __add__(self, other: Self) -> Self:
        names = self.__match_args__  # type: ignore[attr-defined]
        return type(self)(*[getattr(self, name) + getattr(other, name) for name in names])


@record
class ScoreSums(Additive):
    """The weighted sums over blocks that psi needs. Y is a piece, on response t."""

    rows: float
    quasi_score: Floats  # psi_beta = D' C^-1 r, which for response r is Dw_r' u_r
    residual_gram: Floats  # e_r' e_s
    traces: Floats  # tr Y
    plain_traces: Floats
    held_quadratic: Floats | Postponed

    @cached_property
    def quadratic(self) -> Floats:
        """e_s' Y e_t."""
        return finished(self.held_quadratic)


@record
class Sums(ScoreSums):
    """With those of the information and the bias correction. The plain ones have no weights."""

    log_determinant: float  # of the Sigma_r
    gram: Floats  # Dw' Dw
    plain_gram: Floats
    held_inner: Floats | Postponed
    held_product: Floats | Postponed
    held_leverage: Floats | Postponed
    # What missing cells take away, or add to the leverage: see gap_changes.py.
    lost_cells: float = 0.0
    lost_gram: Floats | float = 0.0
    plain_lost_gram: Floats | float = 0.0
    lost_traces: Floats | float = 0.0
    plain_lost_traces: Floats | float = 0.0
    lost_information: Floats | float = 0.0
    plain_gap_leverage: Floats | float = 0.0

    @cached_property
    def inner(self) -> Floats:
        """tr(Y_a Y_b')."""
        return finished(self.held_inner)

    @cached_property
    def product(self) -> Floats:
        """tr(Y_a Y_b)."""
        return finished(self.held_product)

    @cached_property
    def plain_leverage(self) -> Floats:
        """(Y Dw_t)' Dw, the pieces one below another."""
        return finished(self.held_leverage)


def flat(vectors: Floats) -> Floats:
    return vectors.reshape(len(vectors), -1)


def _over_blocks(values: Floats, weights: Floats | None, count: int) -> Floats:
    """The sum of (..., blocks) values, though the `count` blocks may share one column."""
    if weights is None:
        return values.sum(axis=-1) * (count / values.shape[-1])
    return values[..., 0] * weights.sum() if values.shape[-1] == 1 else values @ weights


def score_sums(white: Whitened, layout: Layout, weights: Floats | None) -> ScoreSums:
    space, (responses, size, count) = white.space, white.residuals.shape
    block_weights = space.block_weights(weights, count)
    counted, blocks = None if weights is None else block_weights, len(block_weights)
    weighted = white.residuals if weights is None else white.residuals * weights
    each = [slice(r, r + 1) for r in range(responses)]
    residual_gram, quadratic = space.forms(white.pieces, each, white.residuals, weighted)
    if isinstance(common := white.held_gradients, CommonBasis):
        score = common.times(white.precision @ flat(weighted))
    elif responses == 1:
        score = flat(white.gradients) @ weighted.ravel()
    else:
        cross = flat(white.gradients) @ flat(weighted).T
        score = np.vecdot(white.precision[layout.beta_owner], cross)
    plain_traces = _over_blocks(white.traces, None, blocks)
    return ScoreSums(
        rows=size * count if weights is None else size * count * weights.mean(),
        quasi_score=score,
        residual_gram=residual_gram,
        traces=plain_traces if weights is None else _over_blocks(white.traces, counted, blocks),
        plain_traces=plain_traces,
        held_quadratic=quadratic,
    )


def batch_sums(white: Whitened, layout: Layout, weights: Floats | None) -> Sums:
    space, pieces, count = white.space, white.pieces, white.residuals.shape[-1]
    block_weights = space.block_weights(weights, count)
    counted, blocks = None if weights is None else block_weights, len(block_weights)
    scores = score_sums(white, layout, weights)
    plain_leverage: Floats | Postponed
    if isinstance(common := white.held_gradients, CommonBasis):
        plain_gram = common.gram(None)
        gram = plain_gram if weights is None else common.gram(weights)
        # A row's F is its trace.
        plain_leverage = Leverage(common, white.traces, layout.dispersion_owner)
    else:
        gradients = white.gradients
        plain_gram, plain_leverage = space.forms(pieces, layout.beta_slices, gradients, gradients)
        gram = plain_gram if weights is None else flat(gradients * weights) @ flat(gradients).T
    logs = 0.0
    for own, slot in zip(white.factored, layout.slots, strict=True):
        if slot.form.variance.bases:
            log_scale = np.log(own.scale) if own.log_scale is None else own.log_scale
            logs += (log_scale if weights is None else log_scale * weights).sum()
        logs += float(_over_blocks(own.root.log_determinants(), counted, blocks))
    inner, product = space.products(pieces, block_weights)
    sums = Sums(
        **vars(scores),
        log_determinant=2 * float(logs),
        gram=gram,
        plain_gram=plain_gram,
        held_inner=inner,
        held_product=product,
        held_leverage=plain_leverage,
    )
    if (gaps := white.gaps) is None:
        return sums
    logs = sums.log_determinant + float(gaps.log_determinant @ block_weights)
    sums = replace(sums, log_determinant=logs, lost_cells=gaps.g.shape[1] * block_weights.sum())
    if gaps.pattern is None:
        return _with_gaps(sums, gap_changes(white, layout), block_weights)
    return _with_pattern(sums, gaps.pattern, white, layout, count)


def _with_gaps(sums: Sums, changes: GapChanges, weights: Floats) -> Sums:
    lost, traces = changes.lost.reshape(-1, len(sums.gram)), changes.traces()
    return replace(
        sums,
        lost_gram=(changes.lost * weights[:, None, None]).reshape(lost.shape).T @ lost,
        plain_lost_gram=lost.T @ lost,
        lost_traces=_over_blocks(traces, weights, len(weights)),
        plain_lost_traces=_over_blocks(traces, None, len(weights)),
        lost_information=changes.information(weights),
        plain_gap_leverage=changes.leverage(),
    )


def _with_pattern(
    sums: Sums, pattern: Pattern, white: Whitened, layout: Layout, count: int
) -> Sums:
    """Single rows lose the difference between the complete formulas at P and at Q."""
    (a, b), owner, of_beta = layout.pairs, layout.dispersion_owner, layout.beta_owner
    both, rhos = np.array([white.precision, pattern.precision]), len(a)
    lost, absent = 2 * (both[0] - both[1]), 2.0 * ~pattern.seen
    paired = both[:, a, :, None] * both[:, b, None]
    paired = 2 * (paired[0] - paired[1])
    information = np.empty((rhos + len(owner),) * 2)
    information[:rhos, :rhos] = sums.rows * (paired + paired.mT)[:, a, b]
    involved, of_rhos = (a[:, None] == owner) | (b[:, None] == owner), lost[a, b]
    information[:rhos, rhos:] = involved * of_rhos[:, None] * sums.traces
    information[rhos:, :rhos] = information[:rhos, rhos:].T
    own = np.diag(absent) + lost * white.correlation
    information[rhos:, rhos:] = own[owner[:, None], owner] * sums.inner
    places = of_beta[:, None] * len(lost) + of_beta
    leverage, between = np.zeros((len(information), *places.shape)), lost.take(places)
    np.multiply(paired.reshape(rhos, lost.size).take(places, 1), -sums.plain_gram, leverage[:rhos])
    which, rows = (owner[:, None] == of_beta).nonzero()
    leverage[rhos + which, rows] = -between[rows] * sums.plain_leverage
    return replace(
        sums,
        lost_gram=between * sums.gram / 2,
        plain_lost_gram=between * sums.plain_gram / 2,
        lost_traces=np.concatenate([sums.rows * of_rhos, absent[owner] * sums.traces]),
        plain_lost_traces=np.concatenate([count * of_rhos, absent[owner] * sums.plain_traces]),
        lost_information=information,
        plain_gap_leverage=leverage,
    )
