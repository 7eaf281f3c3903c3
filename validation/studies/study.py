"""What the studies share."""

import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._repeat import repeat

LEVEL = 0.05
Row = dict[str, Any]


@dataclass(frozen=True)
class Runner:
    runs: int
    jobs: int | None

    def __call__(self, draw: Callable[[np.random.Generator], Any], *cell: object) -> np.ndarray:
        """A row for each run. The seed comes from the cell's labels, so no cell moves another."""
        return np.array(repeat(draw, self.runs, zlib.crc32(repr(cell).encode()), self.jobs), float)


@dataclass(frozen=True)
class Study:
    title: str
    runs: int
    rows: Callable[[Runner], Iterator[Row]]
    plot: Callable[[pd.DataFrame], Any]


def rejections(p_values: np.ndarray) -> tuple[float, float]:
    """The percentage of the p-values below the level, NaN aside, and its Monte Carlo error."""
    known = p_values[~np.isnan(p_values)]
    if not len(known):
        return np.nan, np.nan
    share = np.mean(known < LEVEL)
    return 100 * share, 100 * np.sqrt(share * (1 - share) / len(known))
