"""Structures whose entries depend only on the occasions of two rows of a group."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from pymcglm._arrays import Floats, Ints, record
from pymcglm.structures.matrices import Diagonal, Matrix, Sparse


@record
class Meeting(Sparse):
    """Ones between each group's rows at a pair of occasions."""

    occasions: Ints  # of all the rows, of which no two in a group are the same
    pair: tuple[int, int]

    @classmethod
    def of(cls, rows: Ints, occasions: Ints, pair: tuple[int, int]) -> "Meeting":
        """`rows` are (2, n)."""
        partner = np.full(len(occasions), -1, np.int32)
        partner[rows] = rows[::-1]
        starts = np.zeros(len(partner) + 1, np.int32)
        np.cumsum(met := partner >= 0, out=starts[1:])
        entries = np.ones(rows.size), partner[met], starts
        return cls(sparse.csr_array(entries, shape=2 * partner.shape), occasions, pair)

    def links(self) -> tuple[Ints, Ints]:
        return np.flatnonzero(np.diff(self.values.indptr)), self.values.indices


class OccasionForm(NamedTuple):
    occasions: Ints  # of each row
    numbers: Ints  # (T, T): of each pair of occasions, in the order of np.triu_indices
    entries: Floats  # each matrix's value at each of those pairs


def occasion_form(matrices: Sequence[Matrix]) -> OccasionForm | None:
    """The matrices as tables over the occasions, if all are such and some are meetings."""
    occasions = next((z.occasions for z in matrices if isinstance(z, Meeting)), None)
    if occasions is None:
        return None
    first, second = np.triu_indices(count := occasions.max() + 1)
    numbers, example = np.empty((count, count), np.intp), np.empty(count, np.intp)
    numbers[first, second] = numbers[second, first] = np.arange(len(first))
    example[occasions] = np.arange(len(occasions))
    entries = np.zeros((len(matrices), len(first)))
    for z, own in zip(matrices, entries, strict=True):
        if isinstance(z, Meeting) and z.occasions is occasions:
            own[numbers[z.pair]] = 1
        elif isinstance(z, Diagonal) and (z.values[example][occasions] == z.values).all():
            own[numbers.diagonal()] = z.values[example]
        else:
            return None
    return OccasionForm(occasions, numbers, entries)
