"""What the equations ask of a batch's blocks, however they are held.

In units of V^1/2, one response's covariance is Omega + diag(added) = root root'. For a power or tau
i, d root = root F_i. Vectors are (..., m, B). A result for each block has the length 1 if all the
blocks share it.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple

from pymcglm._arrays import Floats, Ints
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

    @abstractmethod
    def per_block(self, values: Floats) -> Floats:
        """Sum (..., m, B) values over the rows of each block."""

    @abstractmethod
    def leaders(self, rows: Ints) -> Ints:
        """Rows whose values broadcast to all the rows, if they are constant within blocks."""

    @abstractmethod
    def block_weights(self, weights: Floats | None, count: int) -> Floats:
        """Each block's weight, from those of the `leaders` of `count` columns."""
