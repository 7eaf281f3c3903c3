"""Single rows whose responses share one model matrix X, so that Dw_r = X g_r.

A sum over pairs of betas is then one over the products of X's columns, with a weight for each pair
of responses. Those products are symmetric and never change.
"""

import functools

import numpy as np

from pymcglm._arrays import Floats, Ints, record
from pymcglm.moments.factors.postponed import Postponed

_WORK_AT_ONCE = 600_000  # multiplications: BLAS does so few in the cache, without repacking
_FEWEST_ROWS = 500


def _inner(first: Floats, second: Floats) -> Floats:
    """first @ second', a span of the rows at a time."""
    if (step := _WORK_AT_ONCE // (len(first) * len(second))) < _FEWEST_ROWS:
        return first @ second.T
    spans = (slice(start, start + step) for start in range(0, first.shape[1], step))
    return functools.reduce(np.add, (first[:, span] @ second[:, span].T for span in spans))


@functools.lru_cache(32)
def _pairs(count: int) -> tuple[Ints, Ints, Ints]:
    """The two members of each unordered pair, and the (count, count) numbers of the pairs."""
    (first, second), numbers = np.triu_indices(count), np.empty((count, count), np.intp)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    return first, second, numbers


def pair_products(rows: Floats) -> Floats:
    """Of each unordered pair of the (k, B) rows."""
    products, end = np.empty((len(rows) * (len(rows) + 1) // 2, rows.shape[1])), 0
    for j, row in enumerate(rows):
        np.multiply(row, rows[j:], out=products[end : (end := end + len(rows) - j)])
    return products


@record
class CommonBasis:
    basis: Floats  # X', (p, B)
    products: Floats  # its `pair_products`
    gains: Floats  # g, (R, B)

    @functools.cached_property
    def gain_products(self) -> Floats:
        return pair_products(self.gains)

    def gradients(self) -> Floats:
        return (self.gains[:, None] * self.basis).reshape(-1, 1, self.basis.shape[1])

    def times(self, vectors: Floats) -> Floats:
        """Dw_r' u_r, for a vector u_r of each response."""
        return _inner(self.gains * vectors, self.basis).ravel()

    def gram(self, weights: Floats | None) -> Floats:
        own = self.gain_products
        return self.on_betas(own if weights is None else own * weights, _pairs(len(self.gains))[2])

    def on_betas(self, weights: Floats, arrangement: Ints) -> Floats:
        """X' diag(w) X for each row w of the weights, as the blocks of one matrix."""
        size, sums = len(self.basis), _inner(weights, self.products)
        blocks = sums[arrangement[:, None, :, None], _pairs(size)[2][:, None]]
        return blocks.reshape(len(arrangement) * size, -1)


@record
class Leverage(Postponed):
    """(F Dw_t)' Dw."""

    common: CommonBasis
    halves: Floats  # (n, B)
    owner: Ints

    def value(self) -> Floats:
        gains = self.common.gains
        weights = (self.halves * gains[self.owner])[:, None] * gains
        arrangement = np.arange(len(weights) * len(gains)).reshape(len(weights), -1)
        return self.common.on_betas(weights.reshape(arrangement.size, -1), arrangement)

    def against(self, bread: Floats, precision: Floats) -> Floats:
        """sum_s P_ts tr(bread_st (F Dw_t)' Dw_s), through each row's leverage on each response."""
        common, responses = self.common, len(precision)
        (t, s, _), (i, j, _) = _pairs(responses), _pairs(len(common.basis))
        blocks = bread.reshape(responses, -1, responses, len(common.basis))[t, :, s]
        rows = (blocks[:, i, j] + blocks[:, j, i] * (i != j)) @ common.products
        rows *= common.gain_products
        each = np.arange(responses)[:, None]
        leverages = (((each == t) | (each == s)) * precision[t, s]) @ rows
        return np.vecdot(self.halves, leverages[self.owner])
