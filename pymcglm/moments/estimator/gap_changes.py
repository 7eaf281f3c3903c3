"""How each rho, power and tau acts on a block's missing cells. The notation is that of gaps.py.

A_i is the whitened dC_i, so that W_i = L^-T Q A_i Q L^-1.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pymcglm._arrays import Floats, record
from pymcglm.moments import stacks
from pymcglm.moments.estimator.gaps import Gaps, by_block, on_owners, stacked
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.whitening import Whitened


@record
class GapChanges:
    """With blocks first, and n parameters. On response s, A_i G mixes a few arrays of (m, k).

    The parameters lie last in memory, so that one product for each block serves them all.
    """

    gaps: Gaps
    arrays: Floats  # (B, m k, arrays)
    mixing: Floats  # (R, arrays, n)
    precision: Floats
    gradients: Floats  # Dw, as in Whitened
    owners: Sequence[slice]  # each response's betas

    @cached_property
    def _weighed_mixing(self) -> Floats:
        return (self.precision @ stacked(self.mixing)).reshape(self.mixing.shape)

    @cached_property
    def _weighed(self) -> Floats:
        """P A_i G, as (B, R m, k n)."""
        cells = stacked(self.gaps.g).shape[-1]
        return (self.arrays[:, None] @ self._weighed_mixing).reshape(len(self.arrays), cells, -1)

    @cached_property
    def _between(self) -> Floats:
        """N_i = G' A_i G, as (B, k, k n)."""
        return stacked(self.gaps.h) @ self._weighed

    def _by_parameter(self, values: Floats) -> Floats:
        """(B, l, k n) as (B, n, k, l)."""
        return values.reshape(*values.shape[:2], -1, self.mixing.shape[-1]).transpose(0, 3, 2, 1)

    @property
    def weighed(self) -> Floats:
        """(P A_i G)', as (B, n, k, R, m)."""
        own = self._by_parameter(self._weighed)
        return own.reshape(*own.shape[:3], len(self.precision), -1)

    @cached_property
    def between(self) -> Floats:
        """N_i, as (B, n, k, k)."""
        return np.ascontiguousarray(self._by_parameter(self._between))

    @cached_property
    def lost(self) -> Floats:
        """T = G' Dw, as (B, k, betas)."""
        return self.gaps.lost(self.gradients, self.owners)

    @cached_property
    def reached(self) -> Floats:
        """U_i = G' A_i P Dw, as (B, n, k, betas)."""
        rows = self._weighed.mT.reshape(len(self.arrays), -1, *self.gaps.g.shape[2:])
        return self._by_parameter(on_owners(rows, by_block(self.gradients), self.owners).mT)

    def between_lost(self) -> Floats:
        """N_i T, as (B, n, k, betas)."""
        return self._by_parameter(self.lost.mT @ self._between)

    def traces(self) -> Floats:
        """tr N_i = tr(P A_i) - tr(Q A_i), as (n, B)."""
        return np.einsum("bikk->ib", self._by_parameter(self._between))

    def information(self, weights: Floats) -> Floats:
        """tr(P A_i P A_j) - tr(Q A_i Q A_j) = 2 tr(G' A_i P A_j G) - tr(N_i N_j)."""
        own = weights.sum(keepdims=True) if len(self.arrays) == 1 else weights

        def gram(values: Floats, width: int) -> Floats:
            rows = (values * np.sqrt(own)[:, None, None]).reshape(-1, width)
            return rows.T @ rows

        _, arrays, parameters = self.mixing.shape
        mixed = gram(self.arrays, arrays) @ self._weighed_mixing
        moved = self.mixing.reshape(-1, parameters).T @ mixed.reshape(-1, parameters)
        return 2 * moved - gram(self._between, parameters)

    def leverage(self) -> Floats:
        """(N_i T - 2 U_i)' T, whose symmetric part is Dw' (Q A_i Q - P A_i P) Dw."""
        g, gradients, (betas, size, count) = self.gaps.g, self.gradients, self.gradients.shape
        if len(self.arrays) == 1 and count > 2 * betas * size:
            # Blocks that share G count only through Dw's cross-products, which a triangle has too.
            triangle = np.asarray(np.linalg.qr(gradients.reshape(-1, count).T, "r"))
            gradients = triangle.T.reshape(betas, size, -1)
        columns = by_block(gradients)
        lost = on_owners(g, columns, self.owners).reshape(-1, betas)
        change = stacked(g).mT @ (self._between / 2)
        change -= self._weighed
        change = change.reshape(len(change), *g.shape[2:], -1)
        parts = [
            2 * lost.T @ (change[:, r].mT @ columns[..., own]).reshape(len(lost), -1)
            for r, own in enumerate(self.owners)
        ]
        shape = betas, self.mixing.shape[-1], -1
        return np.concatenate([part.reshape(shape) for part in parts], axis=2).swapaxes(0, 1)

    def partners(self, s: int) -> Floats:
        """The block of response s in (Q A_i Q - P A_i P) Sigma_b, as (n, m, m, B)."""
        g, h = self.gaps.g[:, :, s], self.gaps.h[:, :, s]
        (_, cells, size), count = g.shape, len(self.arrays)
        weighed = self._weighed.reshape(count, -1, size, cells, self.mixing.shape[-1])[:, s]
        moved = (self.arrays @ self.mixing[s]).reshape(weighed.shape)
        through = (h.mT @ self._between).reshape(weighed.shape) - moved
        change = (g.mT[:, None] @ through).swapaxes(1, 2) - h.mT[:, None] @ weighed
        return np.ascontiguousarray(change.transpose(3, 1, 2, 0))


def gap_changes(white: Whitened, layout: Layout) -> GapChanges:
    """A rho's A G swaps two responses of G. For F on response r, it is F H_r there, and F' G_r
    times each response's correlation with r."""
    gaps, correlation, owner = white.gaps, white.correlation, layout.dispersion_owner
    assert gaps is not None
    g, h = (np.ascontiguousarray(each.transpose(2, 1, 3, 0)) for each in (gaps.g, gaps.h))
    backs = [own.apply_transposed(g[r]) for r, own in enumerate(white.pieces)]
    forths = [own.apply(h[r]) for r, own in enumerate(white.pieces)]
    arrays = np.ascontiguousarray(stacks.joined([*forths, *backs, g]).T)
    (a, b), count = layout.pairs, len(owner)
    rho, own = np.arange(len(a)), np.arange(count)
    mixing = np.zeros((len(g), arrays.shape[-1], len(a) + count))
    mixing[a, 2 * count + b, rho] = mixing[b, 2 * count + a, rho] = 1
    mixing[owner, own, len(a) + own] = 1
    mixing[:, count + own, len(a) + own] = correlation[:, owner]
    arrays = arrays.reshape(len(arrays), -1, arrays.shape[-1])
    return GapChanges(gaps, arrays, mixing, white.precision, white.gradients, layout.beta_slices)
