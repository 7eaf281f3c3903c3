"""Each row's sums of |partial correlation|^3 and ^4 with the others, in large blocks.

The sums are of the order 1 / m^2 and 1 / m^3 in a group of m, and they only adjust an estimate of
a cumulant. So where all the pairs would cost more than the fit, some stand in for the rest.
"""

import numpy as np

from pymcglm._arrays import Floats
from pymcglm.moments import stacks
from pymcglm.moments.factors.effects import Term, group_sums
from pymcglm.structures.blocks import blocks_by_size, from_labels

_MOST_PARTNERS = 256
ENTRIES = 65_536  # of the correlations that are held at once, to stay in the cache


def power_sums(correlations: Floats) -> Floats:
    """Over the last axis. It overwrites its argument."""
    squares = correlations * correlations
    sizes = np.abs(correlations, out=correlations)
    return np.array([np.vecdot(squares, sizes), np.vecdot(squares, squares)])


def within_groups(term: Term, covariance: Floats, own: Floats, precisions: Floats) -> Floats:
    """Were this the only term, two rows of a group would have the precision -q_i' M q_j."""
    q, width = term.columns / own, len(covariance)
    gram = stacks.blocks_first(group_sums(term.groups, term.columns[:, None] * q))
    posterior = stacks.blocks_last(covariance @ np.linalg.pinv(np.eye(width) + gram @ covariance))
    right = q / np.sqrt(precisions)
    left = np.einsum("xyi,yi->xi", posterior[..., term.groups], right)
    split = from_labels(term.groups)
    if width == 1:
        first, second = (np.array([np.abs(v) * v**2, (v**2) ** 2]) for v in (left[0], right[0]))
        sums = first * (group_sums(term.groups, second)[:, term.groups] - second)
        return np.minimum(sums, split.sizes[term.groups] - 1)
    sums = np.empty((2, len(own)))
    for rows in blocks_by_size(split):
        size, count = rows.shape
        chosen = np.linspace(0, size - 1, min(size, _MOST_PARTNERS)).round().astype(np.intp)
        others = np.full(size, len(chosen))
        others[chosen] -= 1
        for part in np.array_split(rows, min(rows.size * len(chosen) // ENTRIES + 1, count), 1):
            correlations = left[:, part].T @ right[:, part[chosen]].transpose(2, 0, 1)
            correlations[:, chosen, np.arange(len(chosen))] = 0
            mean = power_sums(correlations) / np.maximum(others, 1)
            sums[:, part.T] = np.minimum(mean, 1) * (size - 1)
    return sums
