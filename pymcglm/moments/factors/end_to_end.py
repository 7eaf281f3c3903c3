"""Blocks of any sizes that lie end to end in one column, and whose matrices are `Effects`."""

from abc import abstractmethod
from functools import cached_property

import numpy as np

from pymcglm._arrays import Floats, Ints, record
from pymcglm.moments.factors.base import Dispersion, Root, Space
from pymcglm.moments.factors.effects import Effects
from pymcglm.moments.factors.henderson import Henderson

_LONG_RUN = 1000  # values in a block, from which a call for each block is the quicker


@record
class EndToEndSpace(Space):
    sizes: Ints

    @cached_property
    def starts(self) -> Ints:
        return np.cumsum(self.sizes) - self.sizes

    @cached_property
    def block(self) -> Ints:
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    @cached_property
    def position(self) -> Ints:
        return np.arange(len(self.block)) - self.starts[self.block]

    def diagonals(self, matrices: Effects) -> Floats:
        return matrices.diagonals()[..., None]

    def per_block(self, values: Floats) -> Floats:
        return self.totals(values[..., 0])

    def leaders(self, rows: Ints) -> Ints:
        return rows

    def block_weights(self, weights: Floats | None, count: int) -> Floats:
        return np.ones(len(self.sizes)) if weights is None else weights[self.starts, 0]

    def totals(self, values: Floats) -> Floats:
        """Each block's sum of (..., m) values."""
        return np.add.reduceat(values, self.starts, axis=-1)

    def before(self, values: Floats) -> Floats:
        """For each row, the sum of (..., m) values over the earlier rows of its block."""
        return _running(values, self.starts, self.sizes, np.empty(values.shape))

    def after(self, values: Floats) -> Floats:
        starts, sums = values.shape[-1] - self.starts - self.sizes, np.empty(values.shape)
        _running(values[..., ::-1], starts[::-1], self.sizes[::-1], sums[..., ::-1])
        return sums


def _running(values: Floats, starts: Ints, sizes: Ints, sums: Floats) -> Floats:
    if values.size >= _LONG_RUN * len(starts):
        sums[..., starts] = 0
        for start, end in zip(starts.tolist(), (starts + sizes).tolist(), strict=True):
            np.add.accumulate(values[..., start : end - 1], -1, out=sums[..., start + 1 : end])
        return sums
    # Each block's total is taken off as the next begins, and then what rounding left of it.
    sums[..., 0], sums[..., 1:] = 0, values[..., :-1]
    sums[..., starts[1:]] -= np.add.reduceat(values, starts, axis=-1)[..., :-1]
    np.add.accumulate(sums, -1, out=sums)
    sums -= np.repeat(sums[..., starts], sizes, axis=-1)
    return sums


@record
class EffectsRoot(Root):
    """Of diag(own) + U G U'."""

    space: EndToEndSpace
    effects: Effects
    dispersion: Dispersion

    @cached_property
    def own(self) -> Floats:
        added = self.dispersion.added
        return self.dispersion.tau @ self.effects.own + (0 if added is None else added[:, 0])

    @cached_property
    def covariances(self) -> list[Floats]:
        """G, for each term."""
        return [term.loads.T @ self.dispersion.tau for term in self.effects.terms]

    @cached_property
    def shared(self) -> Floats:
        """The diagonal of U G U'."""
        pairs = zip(self.effects.terms, self.covariances, strict=True)
        return sum((np.sum(g @ t.columns * t.columns, axis=0) for t, g in pairs), 0 * self.own)

    @property
    @abstractmethod
    def henderson(self) -> Henderson:
        """The same covariance, factored through its effects."""

    def variances(self) -> Floats:
        return (self.own + self.shared)[:, None]

    def largest_correlation(self) -> float:
        return float(np.max(np.abs(self.shared) / (self.own + self.shared)))

    def added_weight(self, scale_rate: Floats, added_rate: Floats) -> Floats | None:
        """With E marking a row, its mean moves Sigma by scale_rate (E Sigma + Sigma E) + this E."""
        added = self.dispersion.added
        return None if added is None else added_rate - 2 * scale_rate * added
