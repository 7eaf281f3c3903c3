"""Linear restrictions on the reported rho, power and tau: fixed values, or a null hypothesis.

They need not be linear in the working parameters. Each restriction is solved for one of those,
which then depends on the rest, and only the functions of the rest are equated to zero.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats, Ints, record
from pymcglm._implicit import unit_rows
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.estimator.directions import Directions
from pymcglm.moments.estimator.parameters import Layout

_NEWTON_STEPS = 30
_LAST_RESORT = 1e-6  # given the power, a restriction is linear in the taus, so those go first


@record
class Restriction:
    """matrix @ reported parameters = values. The rows are independent, and involve no beta."""

    matrix: Floats
    values: Floats

    def __len__(self) -> int:
        return len(self.values)

    def __and__(self, other: "Restriction") -> "Restriction":
        return Restriction(
            np.vstack([self.matrix, other.matrix]), np.append(self.values, other.values)
        )

    def gap(self, layout: Layout, theta: Floats) -> Floats:
        return self.values - self.matrix @ layout.reported(theta)

    def impose(self, layout: Layout, theta: Floats) -> Floats:
        """Move the dependent parameters until it holds. LinAlgError if they cannot."""
        if not len(self):
            return theta
        theta = theta.copy()
        for _ in range(_NEWTON_STEPS):
            rows, gap = self.matrix @ layout.jacobian(theta), self.gap(layout, theta)
            if (np.abs(gap) <= 1e-14 * (np.abs(rows) @ np.abs(theta))).all():
                return theta
            dependent = _dependent(rows, layout, theta)
            move = np.linalg.solve(rows[:, dependent], gap)
            # What is left of a cancellation is zero.
            cancels = np.abs(theta[dependent] + move) < 1e-14 * np.abs(move)
            theta[dependent] = np.where(cancels, 0, theta[dependent] + move)
        raise np.linalg.LinAlgError("the restriction cannot be met")

    def free(self, layout: Layout, theta: Floats, powers: bool = True) -> Directions:
        """A column for each free working parameter: how all of lambda moves with it."""
        betas = layout.betas
        moves = np.ones(layout.size - betas, bool)
        moves[layout.powers - betas] = powers
        if not len(self):
            return Directions(moves.nonzero()[0], np.zeros(0, int), np.zeros((0, len(moves))))
        rows = self.matrix @ layout.jacobian(theta)
        dependent = _dependent(rows, layout, theta)
        moves[dependent - betas] = False
        slopes = np.where(moves, -np.linalg.solve(rows[:, dependent], rows[:, betas:]), 0)
        return Directions(moves.nonzero()[0], dependent - betas, slopes)

    def reduce(self, layout: Layout, theta: Floats, psi: Floats) -> Floats:
        """The estimating functions of the free parameters, and zeros for the dependent ones."""
        if not len(self):
            return psi
        free, reduced = self.free(layout, theta), psi * (np.arange(len(psi)) < layout.betas)
        reduced[layout.betas + free.moving] = psi[layout.betas :] @ free
        return reduced


def of_fixed(parameters: Sequence[Parameter]) -> Restriction:
    held = [(j, each.fixed) for j, each in enumerate(parameters) if each.fixed is not None]
    return holding(held, len(parameters))


def holding(held: Sequence[tuple[int, float]], size: int) -> Restriction:
    """That the parameter at each position has its value."""
    positions, values = [j for j, _ in held], np.array([value for _, value in held], float)
    return Restriction(unit_rows(positions, size), values)


def _dependent(rows: Floats, layout: Layout, theta: Floats) -> Ints:
    """The working parameters on which the restrictions bear most."""
    units = np.ones(layout.size)
    for slot in layout.slots:
        units[slot.tau] = np.abs(theta[slot.tau]).max() or 1
    units[layout.powers] = _LAST_RESORT
    scaled = rows * units
    scaled /= np.abs(scaled).max(axis=1, keepdims=True)
    return linalg.lapack.dgeqp3(scaled)[1][: len(rows)] - 1
