"""Traces and diagonals of the changes of a covariance that `Henderson` has factored.

In its notation Sigma = I + Z J Z', and a change is X = diag(delta) + C Sigma + Sigma C +
Z J H J Z'. C is diagonal, and H is the same small matrix for every group. Z' Sigma^-1 Z is J Q J,
for Q = J - P.
"""

import itertools
from functools import cached_property

import numpy as np

from pymcglm._arrays import Floats, record
from pymcglm.moments import stacks
from pymcglm.moments.factors.crossing import Patterned
from pymcglm.moments.factors.henderson import Henderson


@record
class Changes:
    henderson: Henderson
    deltas: Floats  # (n, m)
    rates: Floats  # (n, m): the diagonals of C
    loads: Floats  # (n, kinds, kinds): H

    def apply(self, vectors: Floats) -> Floats:
        """X times (m, k) vectors, as (m, n, k)."""
        own, crossing = self.henderson, self.henderson.crossing
        sums = own.effect_signs[:, None] * (own.transposed_design @ vectors)
        parts = np.zeros((len(sums), len(self.loads), vectors.shape[1]))
        kinds = [slice(*ends) for ends in itertools.pairwise(crossing.edges.tolist())]
        for x, y in crossing.pairs:
            parts[kinds[x]] += self.loads[:, x, y, None] * sums[kinds[y], None]
        moved = (self.deltas + 2 * self.rates).T[:, :, None] * vectors[:, None]
        for k in np.flatnonzero(self.rates.any(axis=1)):
            parts[:, k] += own.transposed_design @ (self.rates[k, :, None] * vectors)
            moved[:, k] += self.rates[k, :, None] * (own.design @ sums)
        parts *= own.effect_signs[:, None, None]
        return moved + (own.design @ parts.reshape(len(parts), -1)).reshape(moved.shape)

    def traces(self) -> Floats:
        """tr(Sigma^-1 X), as (n, blocks)."""
        rows = self.deltas * (1 - self.henderson.leverage) + 2 * self.rates
        return self._totals(rows) + self._of_pairs @ self._pair_traces

    @cached_property
    def information(self) -> Floats:
        """tr(Sigma^-1 X_a Sigma^-1 X_b), as (n, n, blocks)."""
        own, deltas, rates = self.henderson, self.deltas, self.rates
        if rates.any() or (np.ptp(deltas, axis=1) > 1e-14 * np.abs(deltas[:, 0])).any():
            # The rows' part of X_b picks out diagonals, and meets half of X_a's in each order.
            half = Changes(own, deltas / 2, rates / 2, self.loads)
            rows = half.sandwiched()[:, None] * deltas
            if rates.any():
                rows += 2 * half.relative()[:, None] * rates
            mixed, loads = self._totals(rows), self._of_pairs
        else:
            # The identity is Sigma - Z J Z', which leaves only traces over the effects.
            level, signs = deltas[:, :1], np.diag(own.signs)
            loads = self._of_pairs - level * signs[*np.transpose(own.crossing.pairs)]
            traces = loads @ self._pair_traces + level / 2 * np.bincount(own.crossing.block)
            mixed = traces[:, None] * level
        among = np.einsum("au,uvb,cv->acb", loads, self._pair_products(), loads)
        return among + mixed + mixed.swapaxes(0, 1)

    def sandwiched(self) -> Floats:
        """The diagonal of Sigma^-1 X Sigma^-1, as (n, m)."""
        own, crossing = self.henderson, self.henderson.crossing
        rows = self.deltas * (1 - 2 * own.leverage) + 2 * self.rates * (1 - own.leverage)
        for row, delta, loads in zip(rows, self.deltas, self.loads, strict=True):
            # P M P = P1 M P1 + 2 P1 (M Y) P2 Y' + Y P2 (Y' M Y) P2 Y'
            middle, upper, lower = self._through(delta, loads)
            dense = own.p2 @ (lower - crossing.cross(own.y1, upper)) @ own.p2
            far = crossing.on_cells(own.y1, dense)
            near = 2 * crossing.on_cells(crossing.by_group(own.p1, upper), own.p2) - far
            first = stacks.sandwich(own.p1, middle.first) - crossing.within(near, own.y1)
            row += crossing.row_forms(own.values, Patterned(first, near - far, dense))
        return rows

    def relative(self) -> Floats:
        """The diagonal of Sigma^-1 X, as (n, m)."""
        own, crossing, width = (
            self.henderson,
            self.henderson.crossing,
            self.henderson.crossing.width,
        )
        signs, other_signs = own.signs[:width, None], own.effect_signs[crossing.split :]
        spread = 2 + own.signs @ own.values**2 - own.leverage
        rows = self.deltas * (1 - own.leverage) + self.rates * spread
        for row, rate, loads in zip(rows, self.rates, self.loads, strict=True):
            # P M J = (P1 M + Y P2 (M Y)') J
            middle, upper, lower = self._through(-rate, loads)
            dense, back = own.p2 @ lower.T, crossing.on_cells(upper, own.p2)
            first = stacks.multiply(own.p1, middle.first) - crossing.within(own.y1, back)
            between = crossing.by_group(own.p1, middle.between) - crossing.on_cells(own.y1, dense)
            between = between * other_signs[crossing.cell_column] + signs * back
            matrix = Patterned(first * signs, between, dense * other_signs)
            row += crossing.row_forms(own.values, matrix)
        return rows

    def _through(self, weights: Floats, loads: Floats) -> tuple[Patterned, Floats, Floats]:
        """M = Z' diag(weights) Z + H; and M Y, as its cells and its dense part."""
        own, crossing = self.henderson, self.henderson.crossing
        middle = crossing.repeated(loads)
        lower = middle.rest
        if weights.any():
            middle = Patterned(*map(np.add, middle, crossing.gram(own.values, weights)))
            lower = middle.rest - crossing.cross(middle.between, own.y1)
        return middle, middle.between - crossing.by_group(middle.first, own.y1), lower

    def _totals(self, rows: Floats) -> Floats:
        starts = np.flatnonzero(np.diff(self.henderson.crossing.block, prepend=-1))
        return np.add.reduceat(rows, starts, axis=-1)

    @cached_property
    def _of_pairs(self) -> Floats:
        return self.loads[:, *np.transpose(self.henderson.crossing.pairs)]

    @cached_property
    def _q(self) -> tuple[Floats, Floats]:
        """The first term's Q by itself, and Q among the rest. J - P would lose a small variance."""
        own = self.henderson
        first = stacks.multiply(own.p1, own.gram) * own.signs[: len(own.gram), None]
        rest = -own.p2
        diagonal = np.vecdot(own.p2, own.schur) * own.effect_signs[own.crossing.split :]
        np.fill_diagonal(rest, diagonal)
        return first, rest

    @cached_property
    def _pair_traces(self) -> Floats:
        """tr Q_xy for each pair of kinds, by block."""
        crossing, (first, rest) = self.henderson.crossing, self._q
        first, spans = first - self.henderson.carried.first, crossing.spans
        return np.array(
            [
                crossing.per_block(
                    x, first[x, y] if x < len(first) else np.diag(rest[spans[x], spans[y]])
                )
                for x, y in crossing.pairs
            ]
        )

    def _pair_products(self) -> Floats:
        """<Q_yz, Q_xw> for the pairs (x, y) and (z, w), by block."""
        own, crossing, (first, rest) = self.henderson, self.henderson.crossing, self._q
        pairs, spans, carried = crossing.pairs, crossing.spans, own.carried.first
        moved = {
            (x, y): own.p2 @ crossing.cross(own.y1[x, None], own.y1[y, None])
            for x, y in pairs[: crossing.width**2]
        }
        products = np.empty((len(pairs), len(pairs), crossing.block[-1] + 1))
        for u, v in itertools.combinations_with_replacement(range(len(pairs)), 2):
            (x, y), (z, w) = pairs[u], pairs[v]
            if z < crossing.width:
                alone = first[y, z] * (first[x, w] - carried[x, w]) - first[x, w] * carried[y, z]
                dense = np.einsum("ij,ji->i", moved[z, w], moved[x, y])
                total = crossing.per_block(0, alone) + np.bincount(
                    crossing.effect_block[crossing.split :], dense, products.shape[2]
                )
            elif x < crossing.width:
                total = crossing.per_block(z, np.vecdot(moved[y, x][spans[z]], own.p2[spans[w]]))
            else:
                both = np.vecdot(rest[spans[y], spans[z]], rest[spans[x], spans[w]])
                total = crossing.per_block(x, both)
            products[u, v] = products[v, u] = total
        return products
