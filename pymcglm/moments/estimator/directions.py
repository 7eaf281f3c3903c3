"""The directions in which lambda is estimated."""

import numpy as np

from pymcglm._arrays import Floats, Ints, record
from pymcglm._implicit import Implicit


@record
class Directions(Implicit):
    """N: a column for each parameter that moves. The dependent ones follow, and the rest stay."""

    moving: Ints
    dependent: Ints
    slopes: Floats  # (dependent, all of lambda), and zero where nothing moves

    @property
    def shape(self) -> tuple[int, int]:
        return self.slopes.shape[1], len(self.moving)

    def times(self, columns: Floats) -> Floats:
        result = np.zeros((len(self), columns.shape[1]))
        result[self.moving] = columns
        result[self.dependent] = self.slopes @ result
        return result

    def transposed_times(self, columns: Floats) -> Floats:
        return (columns + self.slopes.T @ columns[self.dependent])[self.moving]

    def block(self, rows: Ints, columns: Ints) -> Floats:
        result = np.equal.outer(rows, self.moving[columns]) * 1.0
        places, which = np.nonzero(np.equal.outer(rows, self.dependent))
        result[places] = self.slopes[which][:, self.moving[columns]]
        return result

    def within(self, matrix: Floats) -> Floats:
        """N' matrix N."""
        if not len(self.dependent):
            return matrix[self.moving][:, self.moving]
        return self.transposed_times(self.transposed_times(matrix).T).T

    def reaching(self, positions: Ints) -> Ints:
        """The columns that move any of these parameters."""
        return np.flatnonzero(self[positions].any(axis=0))

    def split(self, first: int) -> tuple["Directions", Floats]:
        """The directions of the parameters from `first` on; and as rows, the restrictions that
        those leave out because they involve an earlier parameter."""
        early = (self.dependent < first) | self.slopes[:, :first].any(axis=1)
        rows = -self.slopes[early]
        rows[np.arange(len(rows)), self.dependent[early]] = 1
        moving = np.union1d(self.moving, self.dependent[early]) - first
        late = self.dependent[~early] - first, self.slopes[~early, first:]
        return Directions(moving[moving >= 0], *late), rows
