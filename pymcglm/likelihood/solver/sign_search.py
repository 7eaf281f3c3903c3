"""Starts for a density that is zero at its centre, where each pattern of signs has a maximum."""

import numpy as np

from pymcglm._arrays import Floats

_CHAINS = 24
_KEPT = 4
_MOST_CELLS = 48
_MOST_ENTRIES = 200_000


def promising_moves(z: Floats, directions: Floats, power: float) -> list[tuple[Floats, float]]:
    """Shifts t of the residuals z - directions @ t, each with the mean square that it leaves.

    Chains move along random lines, each time to the best of the cells that the line crosses, as
    judged by the Kotz likelihood with N = power + 1 and its scale profiled out.
    """
    rng, (rows, size) = np.random.default_rng(0), directions.shape
    chains = int(np.clip(_MOST_ENTRIES // (rows * _MOST_CELLS), 1, _CHAINS))
    shifts = rng.normal(size=(chains, size)) * z.std() * np.linspace(0, 6, chains)[:, None]
    cells = np.unique(np.linspace(0, rows - 2, _MOST_CELLS).astype(int))
    for _ in range(4 * size):
        lines, residuals = rng.normal(size=(chains, size)), z - shifts @ directions.T
        rates = lines @ directions.T
        with np.errstate(all="ignore"):
            zeros = np.sort(np.nan_to_num(residuals / rates, posinf=0, neginf=0), axis=1)
            beyond = (zeros[:, -1:] - zeros[:, :1]) * np.array([0.1, 0.3])
            between = (zeros[:, cells] + zeros[:, cells + 1]) / 2
            steps = np.hstack(
                [0 * zeros[:, :1], between, zeros[:, :1] - beyond, zeros[:, -1:] + beyond]
            )
            squares = (residuals[:, None] - steps[:, :, None] * rates[:, None]) ** 2
            heights = power * np.log(squares).mean(axis=2) - (power + 0.5) * np.log(
                squares.mean(axis=2)
            )
        heights = np.nan_to_num(heights, nan=-np.inf)
        tried = shifts[:, None] + steps[:, :, None] * lines[:, None]
        shifts = tried[np.arange(chains), heights.argmax(axis=1)]
    # A cell was judged at one point only, so the runners-up are offered too.
    ranked = tried.reshape(-1, size)[np.argsort(-heights.ravel())[: 6 * chains]]
    residuals = z - ranked @ directions.T
    distinct = np.sort(np.unique(residuals > 0, axis=0, return_index=True)[1])[:_KEPT]
    return [(ranked[j], float(np.mean(residuals[j] ** 2))) for j in distinct]
