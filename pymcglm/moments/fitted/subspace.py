"""Project large clusters on a few directions, in which CR2's adjustment is found as for small ones.

The adjustment of the gradients x is a function of the metric L'L, which needs only its powers times
x, positive and negative. They span a space that grows until the answer has settled. For one
response with a constant variance it is exact after a step or two.
"""

from collections.abc import Callable, Sequence

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats, Ints
from pymcglm._memory import check_memory
from pymcglm.moments.solver.fit import FittedModel

_NEW = 1e-11  # the share of a vector that must lie outside the space so far
_SETTLED = 1e-8


class Metric:
    """L'L and its inverse, for the joint factor L with each response in its own units."""

    def __init__(self, fitted: FittedModel, units: Floats) -> None:
        system = fitted.batched.system
        self.units, self.rows = units, system.census.rows
        self.mixing = np.linalg.cholesky(system.layout.correlation(fitted.theta))
        self.batches = system.each(lambda batch, white: (batch.rows, white.factored), fitted.theta)

    def times(self, vectors: Floats, inverse: bool) -> Floats:
        """Of (R, k, N) vectors."""
        mixing = linalg.inv(self.mixing).T if inverse else self.mixing
        mixed = np.tensordot(mixing, vectors, 1)
        for rows, factored in self.batches:
            for values, own, unit in zip(mixed, factored, self.units, strict=True):
                root, variance, part = own.root, (own.scale / unit) ** 2, values[:, rows]
                if inverse:
                    values[:, rows] = root.solve(root.solve_transposed(part) / variance)
                else:
                    values[:, rows] = root.transposed_times(root.times(part) * variance)
        return np.tensordot(mixing.T, mixed, 1)


class _Subspace:
    """For G clusters of one size: a (G, R n, d) basis, whose columns are orthonormal or zero."""

    def __init__(self, rows: Ints, start: Floats) -> None:
        self.rows, self.basis = rows, start[:, :, :0]
        self.metric = np.zeros((len(start), 0, 0))
        self.rising = self.falling = self.fresh = self._add(start)

    def _add(self, vectors: Floats) -> Floats:
        lengths = np.linalg.norm(vectors, axis=1, keepdims=True)
        vectors = vectors / np.where(lengths > 0, lengths, 1)
        for least in (_NEW, 0.5):  # the second time mends the rounding of the first
            vectors = vectors - self.basis @ (self.basis.mT @ vectors)
            axes, sizes, _ = np.linalg.svd(vectors, full_matrices=False)
            vectors = (axes * (sizes > least)[:, None])[:, :, (sizes > least).any(axis=0)]
        self.basis = np.concatenate([self.basis, vectors], axis=2)
        return vectors

    def take_in(self, moved: Floats) -> None:
        """The metric times the fresh columns. A column of zeros gets a harmless diagonal."""
        old, new = self.metric.shape[1], self.basis.mT @ moved
        self.metric = np.pad(self.metric, [(0, 0), *[(0, new.shape[2])] * 2])
        self.metric[:, :, old:], self.metric[:, old:] = new, new.mT
        clusters, columns = np.nonzero(~self.fresh.any(axis=1))
        self.metric[clusters, old + columns, old + columns] = 1

    def grow(self, moved: Floats, solved: Floats) -> None:
        self.rising, self.falling = (
            self._add(moved[:, :, : self.rising.shape[2]]),
            self._add(solved),
        )
        self.fresh = np.concatenate([self.rising, self.falling], axis=2)


def settled_answers(
    metric: Metric,
    starts: Sequence[tuple[Ints, Floats]],
    answer: Callable[[int, Floats, Floats], Floats],
) -> list[Floats]:
    """`starts` has the (n, G) rows and the (G, R n, k) gradients of each set of clusters.

    `answer` gives (G, R n, p) vectors from a set's number, its basis, and the metric in that basis.
    """
    growing = {number: _Subspace(*start) for number, start in enumerate(starts)}
    answers: dict[int, Floats] = {}
    steps, due = 0, 1.0
    while spaces := list(growing.values()):
        size = sum(own.basis.size + 10 * own.metric.size for own in spaces)
        check_memory(16.0 * size, "CR2, with clusters this large,", "Use 'cr3', which needs less.")
        moved = _on_clusters(metric, spaces, [own.fresh for own in spaces], False)
        solved = _on_clusters(metric, spaces, [own.falling for own in spaces], True)
        if is_due := (steps := steps + 1) >= due:
            due = 1.3 * steps
        for number, own, forth, back in zip(list(growing), spaces, moved, solved, strict=True):
            own.take_in(forth)
            basis = own.basis
            own.grow(forth, back)
            if is_due or not own.fresh.size:
                previous, answers[number] = answers.get(number), answer(number, basis, own.metric)
                if not own.fresh.size or _agree(previous, answers[number]):
                    del growing[number]
    return [answers[number] for number in range(len(starts))]


def _agree(previous: Floats | None, answer: Floats) -> bool:
    if previous is None:
        return False
    change, size = (np.sum(each**2, axis=(0, 1)) for each in (answer - previous, answer))
    return bool((change <= _SETTLED**2 * size + 1e-28 * size.max()).all())


def _on_clusters(
    metric: Metric, spaces: Sequence[_Subspace], vectors: Sequence[Floats], inverse: bool
) -> list[Floats]:
    responses, widths = len(metric.units), [each.shape[2] for each in vectors]
    if not max(widths):
        return list(vectors)
    whole = np.zeros((responses, max(widths), metric.rows))
    for own, each, width in zip(spaces, vectors, widths, strict=True):
        shaped = each.reshape(len(each), responses, len(own.rows), width)
        whole[:, :width, own.rows] = shaped.transpose(1, 3, 2, 0)
    whole = metric.times(whole, inverse)
    return [
        whole[:, : each.shape[2], own.rows].transpose(3, 0, 2, 1).reshape(each.shape)
        for own, each in zip(spaces, vectors, strict=True)
    ]
