"""Anderson mixing: the last moves show how the scoring step changes, and so where it is zero."""

from collections import deque
from collections.abc import Callable

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments.estimator.information import solve_semidefinite

_MEMORY = 8


class Secants:
    """Recent moves, each with the change that it made in the scoring step."""

    def __init__(self) -> None:
        self.pairs: deque[Floats] = deque(maxlen=_MEMORY)
        self.last: Floats | None = None
        self.distance = np.inf
        self.rate = 0.0  # the share of the distance that the last move left

    def add(self, theta: Floats, step: Floats, distance: float) -> None:
        here = np.array([theta, step])
        if self.last is not None:
            self.pairs.append(here - self.last)
            self.rate = distance / self.distance
        self.last, self.distance = here, distance

    def skip(self) -> None:
        """The next point's step cannot be compared with the last one's."""
        self.last = None

    def clear(self) -> None:
        self.pairs.clear()
        self.last = None

    def move(self, step: Floats, metric: Callable[[Floats], Floats]) -> Floats | None:
        """From the point with this step; None if the moves show nothing."""
        if not self.pairs:
            return None
        moves, changes = np.array(self.pairs).transpose(1, 2, 0)
        weighted = metric(changes)
        gram = weighted.T @ changes
        if not gram.diagonal().min() > 0:
            return None
        scale = gram.diagonal() ** -0.5
        right = scale * (weighted.T @ step)
        mix = scale * solve_semidefinite(gram * scale * scale[:, None], right, 1e-10)[0]
        return step - (moves + changes) @ mix
