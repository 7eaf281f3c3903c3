"""The Cholesky factor of diag(a) + U G U' within each group, which acts through running sums.

Let q = u / a, and K_i be the sum of u q' over a group's rows before i. Given those rows, the
effects have the covariance G (I + K_i G)^-1, and row i has the variance s_i^2. With
w_i = (I + K_i G)^-1 u_i / s_i and p = G w, the factor has s on its diagonal and u_i' p_j below it.
Its inverse has 1 / s and -p_i' q_j. None of this needs G to be positive definite.
"""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from pymcglm._arrays import Floats, record
from pymcglm.moments import stacks
from pymcglm.moments.factors.base import Dispersion, Halves
from pymcglm.moments.factors.crossing import Crossing
from pymcglm.moments.factors.effects import Effects, Term
from pymcglm.moments.factors.end_to_end import EffectsRoot, EndToEndSpace
from pymcglm.moments.factors.henderson import Henderson, factor_effects
from pymcglm.moments.factors.overlaps import within_groups
from pymcglm.structures.kernels import Kernel

_SINGULAR = 1e-13


@record
class Lower(Halves):
    """n lower triangular matrices, with left_i' right_j below the diagonal of each block."""

    space: EndToEndSpace
    diagonal: Floats  # (n, m)
    left: Floats  # (r, m)
    right: Floats  # (n, r, m)
    longest: "Lower | None" = None  # one block, if every block is a leading part of it

    def __len__(self) -> int:
        return len(self.diagonal)

    def apply(self, vectors: Floats, out: Floats | None = None) -> Floats:
        rows = _stacked(vectors[..., 0])
        out = np.empty((len(self), *vectors.shape)) if out is None else out
        moved = np.multiply(self.diagonal[:, None], rows, out.reshape(len(self), *rows.shape))
        for x, left in enumerate(self.left):
            sums = self.space.before(self.right[:, x, None] * rows)
            moved += np.multiply(sums, left, out=sums)
        return out

    def apply_transposed(self, vectors: Floats) -> Floats:
        rows = _stacked(vectors[..., 0])
        moved = self.diagonal[:, None] * rows
        for x, left in enumerate(self.left):
            moved += self.right[:, x, None] * self.space.after(left * rows)
        return moved.reshape(len(self), *vectors.shape)

    def forms(self, vectors: Floats, others: Floats) -> Floats:
        """(F v)' w for (p, m) and (q, m) vectors, with running sums over the fewer."""
        forms = _stacked(self.diagonal[:, None] * vectors) @ others.T
        for x, left in enumerate(self.left):
            first, second = _stacked(self.right[:, x, None] * vectors), left * others
            if len(first) < len(second):
                forms += self.space.before(first) @ second.T
            else:
                forms += first @ self.space.after(second).T
        return forms

    def traces(self) -> Floats:
        return self.space.totals(self.diagonal)

    def squares(self, loads: Floats) -> Floats:
        mixed = Lower(
            self.space, loads @ self.diagonal, self.left, np.tensordot(loads, self.right, 1)
        )
        below = np.sum(mixed.right * mixed.against(self.left), axis=(0, 1))
        return self.space.totals(4 * np.sum((mixed.diagonal) ** 2, axis=0) + 2 * below)

    def against(self, left: Floats) -> Floats:
        """(n, r, m): each column's product with (r, m) vectors, below the diagonal."""
        return np.einsum("xyj,nyj->nxj", self.space.after(left[:, None] * self.left), self.right)


@record
class OrderedSpace(EndToEndSpace):
    """Each response has at most one term, whose groups are the blocks."""

    def factor(
        self, matrices: Effects, kernels: Sequence[Kernel], dispersion: Dispersion
    ) -> "OrderedRoot":
        longest = None
        if len(self.sizes) > 1 and dispersion.added is None and not dispersion.rates:
            longest = self._longest_root(matrices, dispersion)
        root = OrderedRoot(self, matrices, dispersion, longest)
        if longest is None and not (root.spread**2 > _SINGULAR * abs(root.variances().T)).all():
            raise stacks.OutsideRegion
        return root

    def _longest_root(self, matrices: Effects, dispersion: Dispersion) -> "OrderedRoot | None":
        """The factor of a leading submatrix is the leading submatrix of the factor."""
        if not matrices.is_uniform:
            return None
        rows = slice(size := int(self.sizes.max()))
        terms = [Term(np.zeros(size, np.intp), t.columns[:, rows], t.loads) for t in matrices.terms]
        return self._longest.factor(Effects(matrices.own[:, rows], terms), (), dispersion)

    @cached_property
    def _longest(self) -> "OrderedSpace":
        return OrderedSpace(self.sizes.max(keepdims=True))

    def forms(
        self, halves: Sequence[Lower], owners: Sequence[slice], vectors: Floats, others: Floats
    ) -> tuple[Floats, Floats]:
        vectors, others = vectors[..., 0], others[..., 0]
        moved = [own.forms(vectors[o], others) for own, o in zip(halves, owners, strict=True)]
        return vectors @ others.T, np.concatenate(moved)

    def products(self, halves: Sequence[Lower], weights: Floats) -> tuple[Floats, Floats]:
        if len(longest := [own.longest for own in halves if own.longest]) == len(halves):
            halves, by_row = longest, np.cumsum(np.bincount(self.sizes, weights)[:0:-1])[::-1]
        else:
            by_row = weights[self.block]
        diagonal = np.concatenate([own.diagonal for own in halves])
        product = (diagonal * by_row) @ diagonal.T
        inner, ends = product.copy(), np.cumsum([0, *map(len, halves)])
        for r, s in itertools.combinations_with_replacement(range(len(halves)), 2):
            paired = halves[s].against(halves[r].left * by_row)
            below = halves[r].right.reshape(len(halves[r]), -1) @ paired.reshape(len(paired), -1).T
            first, second = slice(*ends[r : r + 2]), slice(*ends[s : s + 2])
            inner[first, second] += below
            inner[second, first] += below.T * (r != s)
        return inner, product


@record
class OrderedRoot(EffectsRoot):
    longest: "OrderedRoot | None"  # one block's, if every block's is a leading part of it

    @cached_property
    def _term(self) -> tuple[Floats, Floats, Floats]:
        """u, G, and each Gamma_d; without a term, they have no effects."""
        if not self.effects.terms:
            count, rows = self.effects.own.shape
            return np.zeros((0, rows)), np.zeros((0, 0)), np.zeros((count, 0, 0))
        return self.effects.terms[0].columns, self.covariances[0], self.effects.terms[0].loads

    @cached_property
    def _generators(self) -> list[Floats]:
        """s, q, w and p."""
        if self.longest is not None:
            return [each.take(self.space.position, -1) for each in self.longest._generators]
        u, covariance, _ = self._term
        q = u / self.own
        w = _solve_shifted(self.space.before(u[:, None] * (covariance @ q)), u)
        p = covariance @ w
        variance = self.own + _dot(u, p)
        spread = np.sqrt(np.where(variance > 0, variance, np.nan))
        return [spread, q, w / spread, p / spread]

    @property
    def spread(self) -> Floats:
        return self._generators[0]

    @cached_property
    def _factor(self) -> Lower:
        spread, _, _, p = self._generators
        return Lower(self.space, spread[None], self._term[0], p[None])

    @cached_property
    def _inverse(self) -> Lower:
        spread, q, _, p = self._generators
        return Lower(self.space, 1 / spread[None], -p, q[None])

    @cached_property
    def halves(self) -> Lower:  # type: ignore[override]
        """Of a change diag(delta) + U Gamma U'. A power adds root^-1 diag(rate) root."""
        if self.longest is not None:
            own, position = self.longest.halves, self.space.position
            diagonal, right = own.diagonal.take(position, -1), own.right.take(position, -1)
            return Lower(self.space, diagonal, self._generators[2], right, own)
        (spread, q, w, p), (u, covariance, loads) = self._generators, self._term
        rates, added = [rate[:, 0] for rate in self.dispersion.rates], self.dispersion.added
        deltas = self.effects.own
        if rates:
            deltas = np.vstack([-2 * np.array(rates) * (0 if added is None else added.T), deltas])
            loads = np.concatenate([np.zeros((len(rates), *covariance.shape)), loads])
        earlier = self.space.before(deltas[:, None, None] * (q[:, None] * q))
        carried, direct = np.einsum("nxyi,yi->nxi", earlier, p), loads @ w
        diagonal = (deltas / spread**2 + _dot(p, carried) + _dot(w, direct)) / 2
        lefts, rights = [w], [covariance @ (carried - deltas[:, None] * (q / spread)) + direct]
        for k, rate in enumerate(rates):
            steps = rate * q[:, None] * u
            sums = self.space.before(steps)
            diagonal[k] += rate
            through = np.einsum("xyi,yi->xi", sums + steps, p) - q * (rate * spread)
            rights[0][k] += covariance @ through
            lefts.append(u * (rate / spread) - np.einsum("xyi,xi->yi", sums, p))
            rights.append((np.arange(len(deltas)) == k)[:, None, None] * p)
        return Lower(self.space, diagonal, np.concatenate(lefts), np.concatenate(rights, axis=1))

    @cached_property
    def henderson(self) -> Henderson:  # type: ignore[override]
        terms = self.effects.terms
        return factor_effects(
            Crossing.of(terms, self.space.block), terms, self.covariances, self.own
        )

    def times(self, vectors: Floats) -> Floats:
        return self._factor.apply(vectors)[0]

    def transposed_times(self, vectors: Floats) -> Floats:
        return self._factor.apply_transposed(vectors)[0]

    def solve(self, vectors: Floats, out: Floats | None = None) -> Floats:
        return self._inverse.apply(vectors, None if out is None else out[None])[0]

    def solve_transposed(self, vectors: Floats) -> Floats:
        return self._inverse.apply_transposed(vectors)[0]

    def log_determinants(self) -> Floats:
        return self.space.totals(np.log(self.spread))

    def precisions(self) -> Floats:
        inverse = self._inverse
        return (inverse.diagonal**2 + _dot(inverse.right, inverse.against(inverse.left))).T

    def overlaps(self) -> Floats:
        sums = np.ones((2, len(self.own)))
        for term, covariance in zip(self.effects.terms, self.covariances, strict=True):
            sums += within_groups(term, covariance, self.own, self.precisions()[:, 0])
        return sums[..., None]

    def diagonals(self, halves: Lower) -> Floats:
        spread, q, _, p = self._generators
        below = halves.against(p)
        later = self.space.after((below + halves.diagonal[:, None] * p)[:, :, None] * p)
        rest = np.einsum("nxyi,yi->nxi", later, q) - below / spread
        return (halves.diagonal / spread**2 + _dot(q, rest))[..., None]

    def pairings(
        self, halves: Lower, coupling: float, own: bool, scale_rate: Floats, added_rate: Floats
    ) -> Floats:
        left, right = halves.left[..., None], halves.right[..., None]
        across = np.sum(self.solve_transposed(left) * self.times(right) - left * right, axis=1)
        diagonal = (coupling + own) * halves.diagonal
        paired = scale_rate * (diagonal[..., None] + coupling * across)
        if (weight := self.added_weight(scale_rate, added_rate)) is not None:
            half = replace(halves, diagonal=diagonal / 2, right=coupling * halves.right)
            paired += weight * self.diagonals(half)
        return paired


def _stacked(vectors: Floats) -> Floats:
    return vectors.reshape(-1, vectors.shape[-1])


def _dot(first: Floats, second: Floats) -> Floats:
    """Row by row, of (..., k, m) vectors."""
    return (first * second).sum(axis=-2)


def _solve_shifted(matrices: Floats, vectors: Floats) -> Floats:
    """(I + matrix)^-1 vector, for each row."""
    if len(vectors) < 2:
        return vectors / (1 + stacks.diagonal(matrices))
    shifted = matrices + stacks.identity(len(vectors))
    if len(vectors) == 2:
        (a, b), (c, d) = shifted
        x, y = vectors
        return np.array([d * x - b * y, a * y - c * x]) / (a * d - b * c)
    try:
        return np.linalg.solve(stacks.blocks_first(shifted), vectors.T[..., None])[..., 0].T
    except np.linalg.LinAlgError:
        raise stacks.OutsideRegion from None
