"""How each rho, power and tau acts on a block's missing cells. The notation is that of gaps.py.

A_i is the whitened dC_i, so that W_i = L^-T Q A_i Q L^-1.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.gaps import Gaps, on_owners, stacked
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.whitening import Whitened


@dataclass(frozen=True)
class GapChanges:
    """With blocks first, and n parameters."""

    gaps: Gaps
    moved: Floats  # (A_i G)', (B, n, k, R, m)
    weighed: Floats  # (P A_i G)'
    between: Floats  # N_i = G' A_i G, (B, n, k, k)
    gradients: Floats  # Dw, as in Whitened
    owners: Sequence[slice]  # each response's betas

    @cached_property
    def lost(self) -> Floats:
        """T = G' Dw, as (B, k, betas)."""
        return self.gaps.lost(self.gradients, self.owners)

    @cached_property
    def reached(self) -> Floats:
        """U_i = G' A_i P Dw, as (B, n, k, betas)."""
        count, parameters, cells, *rest = self.weighed.shape
        products = on_owners(self.weighed.reshape(count, -1, *rest), self.gradients, self.owners)
        return products.reshape(len(products), parameters, cells, -1)

    def traces(self) -> Floats:
        """tr N_i = tr(P A_i) - tr(Q A_i), as (n, B)."""
        return np.einsum("bikk->ib", self.between)

    def information(self, weights: Floats) -> Floats:
        """tr(P A_i P A_j) - tr(Q A_i Q A_j) = 2 tr(G' A_i P A_j G) - tr(N_i N_j)."""
        own = weights.sum(keepdims=True) if len(self.moved) == 1 else weights

        def paired(first: Floats, second: Floats) -> Floats:
            rows, columns = (np.moveaxis(each, 0, -1) for each in (first, second))
            return (rows * own).reshape(len(rows), -1) @ columns.reshape(len(columns), -1).T

        return 2 * paired(self.moved, self.weighed) - paired(self.between, self.between)

    def between_lost(self) -> Floats:
        """N_i T, as (B, n, k, betas)."""
        count, parameters, cells, _ = self.between.shape
        product = self.between.reshape(count, parameters * cells, cells) @ self.lost
        return product.reshape(self.reached.shape)

    def leverage(self) -> Floats:
        """T' N_i T - 2 U_i' T, whose symmetric part is Dw' (Q A_i Q - P A_i P) Dw."""
        own, (betas, size, count) = self, self.gradients.shape
        if len(self.moved) == 1 and count > 2 * betas * size:
            # Blocks that share G count only through Dw's cross-products, which a triangle has too.
            triangle = np.asarray(np.linalg.qr(self.gradients.reshape(-1, count).T, "r"))
            own = replace(self, gradients=triangle.T.reshape(betas, size, -1))
        return np.tensordot(own.between_lost() - 2 * own.reached, own.lost, ([0, 2], [0, 1]))

    def partners(self, s: int) -> Floats:
        """The block of response s in (Q A_i Q - P A_i P) Sigma_b, as (n, m, m, B)."""
        g, h = self.gaps.g[:, None, :, s], self.gaps.h[:, None, :, s]
        change = g.mT @ (self.between @ h - self.moved[..., s, :]) - self.weighed[..., s, :].mT @ h
        return np.moveaxis(change, 0, -1)


def gap_changes(white: Whitened, layout: Layout) -> GapChanges:
    gaps, correlation = white.gaps, white.correlation
    assert gaps is not None
    g, h = (np.ascontiguousarray(each.transpose(2, 1, 3, 0)) for each in (gaps.g, gaps.h))
    backs = [own.apply_transposed(g[r]) for r, own in enumerate(white.pieces)]
    count = max(each.shape[-1] for each in backs)
    first, second = layout.pairs
    moved = np.zeros((len(first) + len(layout.dispersion_owner), *g.shape[:-1], count))
    rho = np.arange(len(first))
    moved[rho, first], moved[rho, second] = g[second], g[first]
    end = len(first)
    for r, (halves, back) in enumerate(zip(white.pieces, backs, strict=True)):
        own = moved[end : (end := end + len(halves))]
        own += correlation[r, :, None, None, None] * back[:, None]
        own[:, r] += halves.apply(h[r])
    weighed = np.linalg.inv(correlation) @ moved.reshape(*moved.shape[:2], -1)
    moved, weighed = (
        np.ascontiguousarray(each.reshape(moved.shape).transpose(4, 0, 2, 1, 3))
        for each in (moved, weighed)
    )
    (parameters, cells), betas = moved.shape[1:3], layout.beta_slices
    between = stacked(moved).reshape(count, parameters * cells, -1) @ stacked(gaps.g).mT
    between = between.reshape(count, parameters, cells, cells)
    return GapChanges(gaps, moved, weighed, between, white.gradients, betas)
