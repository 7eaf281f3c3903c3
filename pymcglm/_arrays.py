"""Names for the array types, records of arrays, and a way to join matrices."""

from dataclasses import dataclass
from typing import Any, TypeVar, dataclass_transform

import numpy as np
from numpy.typing import NDArray

# The names tell the reader the dtype; numpy's and scipy's stubs lose it too often to check it.
Floats = NDArray[Any]
Ints = NDArray[Any]
Bools = NDArray[Any]

T = TypeVar("T")


@dataclass_transform(frozen_default=True, eq_default=False)
def record(cls: type[T]) -> type[T]:
    """A frozen dataclass without ==, hash or repr: arrays defeat them, and they slow the import."""
    return dataclass(frozen=True, eq=False, repr=False)(cls)


def block_diagonal(*blocks: Floats) -> Floats:
    """As scipy's, which takes ten times as long on small matrices."""
    result = np.zeros((sum(map(len, blocks)), sum(block.shape[1] for block in blocks)))
    row = column = 0
    for block in blocks:
        result[row : (row := row + len(block)), column : (column := column + block.shape[1])] = (
            block
        )
    return result
