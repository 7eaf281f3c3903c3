"""Terms that are nonlinear in their parameters: Omega = S R S, with R a function of distance.

Such a term has a component for each parameter: its variances, and then those of R. They all
carry one `Places`. The equations need only Omega and its derivatives, which `Kernel.at` gives.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints, record
from pymcglm.structures.correlations import Correlation
from pymcglm.structures.matrices import Component, Diagonal, GroupProduct, Matrix


@record
class Kernel:
    """One term on (m, B) blocks; B is 1 if they are alike."""

    where: slice  # its parameters among the response's
    correlation: Correlation
    variances: int
    distances: Floats  # the distinct ones
    codes: Ints  # (m, m, B) into the distances; -1 for rows of different groups
    occasions: Ints  # (m, B) into the variances

    def at(self, tau: Floats) -> tuple[Floats, list[Floats]]:
        """Omega, and its derivative in each of the term's parameters."""
        variances, shape = np.split(tau[self.where], [self.variances])
        values, slopes = self.correlation.at(self.distances, shape)
        correlation, *changes = (np.append(each, 0).take(self.codes) for each in [values, *slopes])
        if self.variances == 1:
            return variances * correlation, [correlation, *(variances * c for c in changes)]
        deviations = np.sqrt(variances)[self.occasions]
        scale = deviations[:, None] * deviations
        omega = scale * correlation
        rates = ((self.occasions == t) / (2 * own) for t, own in enumerate(variances))
        return omega, [*(omega * (r[:, None] + r) for r in rates), *(scale * c for c in changes)]


@record
class Places(GroupProduct):
    """Where each row lies within its group. As a matrix, it only marks the rows that it relates."""

    coordinates: Floats  # (d, N)
    occasions: Ints
    correlation: Correlation
    variances: int
    parameters: int
    digits: int | None  # to which distances are rounded, so that 1.1 - 0.1 is one step

    def take(self, rows: Ints, copy: Ints) -> "Places":
        own = vars(super().take(rows, copy))
        return replace(
            self, **own, coordinates=self.coordinates[:, rows], occasions=self.occasions[rows]
        )

    def marks(self) -> list[Matrix]:
        """Blocks that are equal in these have the same Omega."""
        return [self, Diagonal(self.occasions.astype(float)), *map(Diagonal, self.coordinates)]

    def on(self, rows: Ints, first: int) -> Kernel:
        """The term on (m, B) rows, when its first parameter is the response's number `first`."""
        groups, squares = self.groups[rows], 0.0
        for axis in self.coordinates:
            squares = squares + (axis[rows][:, None] - axis[rows]) ** 2
        apart = np.sqrt(squares) if self.digits is None else np.round(np.sqrt(squares), self.digits)
        codes, distinct = pd.factorize(np.where(groups[:, None] == groups, apart, np.nan).ravel())
        where = slice(first, first + self.parameters)
        shaped = codes.astype(np.int32).reshape(apart.shape)
        return Kernel(
            where, self.correlation, self.variances, distinct, shaped, self.occasions[rows]
        )


def from_group_origins(groups: Ints, coordinates: Floats) -> Floats:
    """Only distances matter, so groups that differ by a shift can share their work."""
    return coordinates - pd.DataFrame(coordinates.T).groupby(groups).transform("min").to_numpy().T


def kernel_components(
    groups: Ints,
    coordinates: Floats,
    correlation: Correlation,
    variances: Sequence[tuple[str, str]],
    shapes: Sequence[tuple[str, str, str]],
    occasions: Ints | None = None,
    digits: int | None = None,
) -> list[Component]:
    """`variances` are each one's term and name, and `shapes` have the parameter's kind too."""
    ones, count = np.ones(len(groups)), len(variances)
    own = np.zeros(len(groups), np.intp) if occasions is None else occasions
    places = Places(
        groups, ones, ones, coordinates, own, correlation, count, count + len(shapes), digits
    )
    listed = [*((term, name, "tau") for term, name in variances), *shapes]
    return [Component(term, name, places, kind) for term, name, kind in listed]


def kernel_terms(components: Sequence[Component]) -> Iterator[tuple[int, Places]]:
    """Each nonlinear term, and the position of its first parameter."""
    position = 0
    while position < len(components):
        if isinstance(places := components[position].matrix, Places):
            yield position, places
        position += places.parameters if isinstance(places, Places) else 1


def linear_positions(components: Sequence[Component]) -> list[int]:
    return [k for k, part in enumerate(components) if not isinstance(part.matrix, Places)]


def marks(matrix: Matrix) -> list[Matrix]:
    return matrix.marks() if isinstance(matrix, Places) else [matrix]
