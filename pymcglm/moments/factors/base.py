"""What the equations ask of a batch's blocks, however they are held.

In units of V^1/2, one response's covariance is Omega + diag(added) = root root'. For a power or tau
i, d root = root F_i. Vectors are (..., m, B). A result for each block has the length 1 if all the
blocks share it. With one response, only F + F' counts.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm.moments.factors.postponed import Postponed
from pymcglm.moments.model.covariance_links import CovarianceLink
from pymcglm.structures.kernels import Kernel


class Dispersion(NamedTuple):
    """One response's parameters, and what its variance function makes of them on the rows."""

    link: CovarianceLink
    tau: Floats
    added: Floats | None  # a / V
    rates: list[Floats]  # for each free power, the derivative of log V^1/2


class Halves(ABC):
    """The n matrices F that act on one response."""

    @abstractmethod
    def __len__(self) -> int: ...

    @abstractmethod
    def apply(self, vectors: Floats, out: Floats | None = None) -> Floats:
        """F v, as (n, ..., m, B)."""

    @abstractmethod
    def apply_transposed(self, vectors: Floats) -> Floats: ...

    @abstractmethod
    def traces(self) -> Floats:
        """(n, blocks)."""

    @abstractmethod
    def squares(self, loads: Floats) -> Floats:
        """Each block's sum of |F + F'|^2, over the combinations F that are the rows of `loads`."""


class Root(ABC):
    """A square root of one response's blocks, and its `halves`: the powers' and then the taus'."""

    halves: Halves

    @abstractmethod
    def times(self, vectors: Floats) -> Floats: ...

    @abstractmethod
    def transposed_times(self, vectors: Floats) -> Floats: ...

    @abstractmethod
    def solve(self, vectors: Floats, out: Floats | None = None) -> Floats: ...

    def solve_scaled(self, vectors: Floats, factors: Floats, out: Floats) -> Floats:
        """`solve`, of the vectors times a factor for each row."""
        return self.solve(vectors * factors, out)

    @abstractmethod
    def solve_transposed(self, vectors: Floats) -> Floats: ...

    @abstractmethod
    def log_determinants(self) -> Floats:
        """log|root|, of each block."""

    @abstractmethod
    def variances(self) -> Floats:
        """The diagonal of root root'."""

    @abstractmethod
    def precisions(self) -> Floats:
        """The diagonal of its inverse."""

    @abstractmethod
    def overlaps(self) -> Floats:
        """Each row's sums of |partial correlation|^3 and ^4 with its block's rows, itself too."""

    @abstractmethod
    def diagonals(self, halves: Any) -> Floats:
        """The diagonal of root^-T F root^-1, for each F."""

    @abstractmethod
    def pairings(
        self, halves: Any, coupling: float, own: bool, scale_rate: Floats, added_rate: Floats
    ) -> Floats:
        """<coupling F + own F', F_l> as (n, m, B), for any response's F.

        F_l is this root's half when row l's log V^1/2 and its added variance move at these rates.
        """

    @abstractmethod
    def largest_correlation(self) -> float:
        """Between two rows of a block, roughly."""


class Space(ABC):
    """How a batch's blocks lie in its (m, B) rows, and how its matrices Z are held."""

    @abstractmethod
    def factor(self, matrices: Any, kernels: Sequence[Kernel], dispersion: Dispersion) -> Root:
        """OutsideRegion unless every block is positive definite."""

    @abstractmethod
    def diagonals(self, matrices: Any) -> Floats:
        """Of each Z, in a shape that broadcasts to (D, m, B)."""

    @abstractmethod
    def products(self, halves: Sequence[Any], weights: Floats) -> tuple[Floats, Floats]:
        """The weighted sums over blocks of tr(F_a F_b') and tr(F_a F_b), over all the responses."""

    def forms(
        self, halves: Sequence[Any], owners: Sequence[slice], vectors: Floats, others: Floats
    ) -> tuple[Floats, Floats | Postponed]:
        """v' w and (F v)' w, with a column for each w of `others`: the vectors, perhaps weighted.

        The second has a row for each response, each of its F, and each v that it owns.
        """
        lengths = [len(own) * (o.stop - o.start) for own, o in zip(halves, owners, strict=True)]
        # Filled in place and multiplied once: this product is most of the cost of many responses.
        moved, end = np.empty((sum(lengths), *vectors.shape[1:])), 0
        for own, owned, length in zip(halves, owners, lengths, strict=True):
            out = moved[end : (end := end + length)].reshape(len(own), -1, *moved.shape[1:])
            own.apply(vectors[owned], out)
        columns = others.reshape(len(others), -1).T
        return vectors.reshape(len(vectors), -1) @ columns, moved.reshape(end, -1) @ columns

    @abstractmethod
    def per_block(self, values: Floats) -> Floats:
        """Sum (..., m, B) values over the rows of each block."""

    @abstractmethod
    def leaders(self, rows: Ints) -> Ints:
        """Rows whose values broadcast to all the rows, if they are constant within blocks."""

    @abstractmethod
    def block_weights(self, weights: Floats | None, count: int) -> Floats:
        """Each block's weight, from those of the `leaders` of `count` columns."""
