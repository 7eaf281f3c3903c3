"""One response with crossed or nested effects. Its sums are the same for any square root.

In the notation of henderson.py, the root's inverse is I - Z (T + I)^-T J T^-1 Z', in units of
a^1/2, and F is half the whitened change.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import sparse

from pymcglm._arrays import Floats, record
from pymcglm.moments.factors.base import Dispersion, Halves
from pymcglm.moments.factors.changes import Changes
from pymcglm.moments.factors.crossing import Crossing
from pymcglm.moments.factors.effects import Effects
from pymcglm.moments.factors.end_to_end import EffectsRoot, EndToEndSpace
from pymcglm.moments.factors.henderson import Henderson, factor_effects, turned
from pymcglm.moments.factors.overlaps import ENTRIES, power_sums, within_groups
from pymcglm.structures.kernels import Kernel

_EVERY_PAIR = 1000  # rows in a block, up to which the overlaps take every pair
_SLIGHT = 2e-4


@record
class CrossedSpace(EndToEndSpace):
    crossing: Crossing

    def factor(
        self, matrices: Effects, kernels: Sequence[Kernel], dispersion: Dispersion
    ) -> "CrossedRoot":
        root = CrossedRoot(self, matrices, dispersion)
        _ = root.henderson  # which finds whether it is positive definite
        return root

    def products(self, halves: Sequence["CrossedHalves"], weights: Floats) -> tuple[Floats, Floats]:
        product = halves[0].changes.information @ weights / 4
        return product, product

    def forms(
        self,
        halves: Sequence["CrossedHalves"],
        owners: Sequence[slice],
        vectors: Floats,
        others: Floats,
    ) -> tuple[Floats, Floats]:
        changes, first, second = halves[0].changes, _columns(vectors), _columns(others)
        back = _whiten(changes.henderson, first, True)
        forth = back if others is vectors else _whiten(changes.henderson, second, True)
        return first.T @ second, changes.apply(back).reshape(len(back), -1).T @ forth / 2


def _columns(vectors: Floats) -> Floats:
    return vectors.reshape(-1, vectors.shape[-2]).T


def _into(out: Floats | None, values: Floats) -> Floats:
    if out is None:
        return values
    out[...] = values
    return out


def _whiten(own: Henderson, columns: Floats, transposed: bool) -> Floats:
    sums = own.middle(own.transposed_design @ columns, int(transposed), int(not transposed))
    return columns - own.design @ sums


def _covariance_times(own: Henderson, columns: Floats) -> Floats:
    return columns + own.design @ (own.effect_signs[:, None] * (own.transposed_design @ columns))


@record
class CrossedHalves(Halves):
    changes: Changes

    def __len__(self) -> int:
        return len(self.changes.loads)

    def apply(self, vectors: Floats, out: Floats | None = None) -> Floats:
        own = self.changes.henderson
        moved = self.changes.apply(_whiten(own, _columns(vectors), True) / 2)
        moved = _whiten(own, moved.reshape(len(moved), -1), False)
        return _into(out, moved.T.reshape(len(self), *vectors.shape))

    def apply_transposed(self, vectors: Floats) -> Floats:
        return self.apply(vectors)

    def traces(self) -> Floats:
        return self.changes.traces() / 2

    def squares(self, loads: Floats) -> Floats:
        return np.tensordot(loads.T @ loads, self.changes.information)


@record
class CrossedRoot(EffectsRoot):
    space: CrossedSpace

    @cached_property
    def henderson(self) -> Henderson:  # type: ignore[override]
        return factor_effects(self.space.crossing, self.effects.terms, self.covariances, self.own)

    @cached_property
    def halves(self) -> CrossedHalves:  # type: ignore[override]
        own, added, powers = self.henderson, self.dispersion.added, len(self.dispersion.rates)
        rates = np.zeros((powers + len(self.effects.own), len(self.own)))
        rates[:powers] = np.reshape(self.dispersion.rates, (powers, len(self.own)))
        deltas = -2 * rates * (0 if added is None else added.T)
        deltas[powers:] = self.effects.own
        loads = np.zeros((len(rates), len(own.signs), len(own.signs)))
        loads[powers:] = turned(own, [term.loads for term in self.effects.terms])
        return CrossedHalves(Changes(own, deltas / own.scale**2, rates, loads))

    @cached_property
    def _scale(self) -> Floats:
        return self.henderson.scale[:, None]

    def times(self, vectors: Floats) -> Floats:
        moved = _covariance_times(self.henderson, _whiten(self.henderson, _columns(vectors), True))
        return (moved * self._scale).T.reshape(vectors.shape)

    def transposed_times(self, vectors: Floats) -> Floats:
        moved = _covariance_times(self.henderson, _columns(vectors) * self._scale)
        return _whiten(self.henderson, moved, False).T.reshape(vectors.shape)

    def solve(self, vectors: Floats, out: Floats | None = None) -> Floats:
        moved = _whiten(self.henderson, _columns(vectors) / self._scale, False)
        return _into(out, moved.T.reshape(vectors.shape))

    def solve_transposed(self, vectors: Floats) -> Floats:
        moved = _whiten(self.henderson, _columns(vectors), True) / self._scale
        return moved.T.reshape(vectors.shape)

    def log_determinants(self) -> Floats:
        return self.space.per_block(np.log(self._scale)) + self.henderson.log_determinants()

    def precisions(self) -> Floats:
        return (1 - self.henderson.leverage[:, None]) / self._scale**2

    def overlaps(self) -> Floats:
        """Each term is taken alone in a huge block, and in a large one where they are slight."""
        sizes, sums = self.space.sizes, np.zeros((2, len(self.own)))
        if sizes.max() > _EVERY_PAIR:
            own, precisions = self.henderson.scale**2, self.precisions()[:, 0]
            for term, covariance in zip(self.effects.terms, self.covariances, strict=True):
                sums += within_groups(term, covariance, own, precisions)
        matter = self.space.totals(sums[1]) > _SLIGHT * sizes
        small = (sizes <= np.where(matter, 5 * _EVERY_PAIR, _EVERY_PAIR))[self.space.block]
        if small.any():
            sums[:, small] = self._every_pair(np.flatnonzero(small))
        return 1 + sums[..., None]

    def _every_pair(self, rows: np.ndarray) -> Floats:
        """Blocks share no effect, so one vector serves the same position in them all."""
        own, space = self.henderson, self.space
        values = own.values[:, rows] / np.sqrt(1 - own.leverage[rows])
        effects, position = own.crossing.effects[:, rows], space.position[rows]
        partners = np.zeros((own.crossing.edges[-1], position.max() + 1))
        partners[effects, position] = values
        partners, sums = own.middle(partners, 0, 0), np.empty((2, len(rows)))
        design = sparse.diags_array((1 - own.leverage[rows]) ** -0.5) @ own.design[rows]
        for start in range(0, len(rows), step := ENTRIES // partners.shape[1] + 1):
            part = slice(start, start + step)
            correlations = design[part] @ partners
            correlations[np.arange(len(correlations)), position[part]] = 0
            sums[:, part] = power_sums(correlations)
        return sums

    def diagonals(self, halves: CrossedHalves) -> Floats:
        return halves.changes.sandwiched()[..., None] / (2 * self._scale**2)

    def pairings(
        self,
        halves: CrossedHalves,
        coupling: float,
        own: bool,
        scale_rate: Floats,
        added_rate: Floats,
    ) -> Floats:
        paired = scale_rate * halves.changes.relative()[..., None]
        if (weight := self.added_weight(scale_rate, added_rate)) is not None:
            paired += weight * self.diagonals(halves)
        return paired * (coupling + own) / 2
