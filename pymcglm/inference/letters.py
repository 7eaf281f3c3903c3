"""Compact letters: two means share one exactly when they are not shown to differ."""

import string

import numpy as np

from pymcglm._arrays import Bools, Floats
from pymcglm._errors import InputError

_MOST_GROUPS = 500


def compact_letters(means: Floats, differ: Bools) -> list[str]:
    """Piepho's (2004) insertion and absorption. The letters start at the lowest mean."""
    order = np.argsort(means, kind="stable")
    groups = [frozenset(range(len(means)))]
    for member, row in enumerate(differ[np.ix_(order, order)]):
        rivals = frozenset(np.flatnonzero(row).tolist())
        split = [group for group in groups if member in group and group & rivals]
        groups = [group for group in groups if group not in split]
        parts = {part for group in split for part in (group - {member}, group - rivals)}
        for part in sorted(parts, key=len, reverse=True):
            if not any(part <= group for group in groups):
                groups.append(part)
        if len(groups) > _MOST_GROUPS:
            raise InputError(f"These means need over {_MOST_GROUPS} letters. Use pairwise().")
    groups.sort(key=sorted)
    alphabet = string.ascii_letters
    # Past Z come a2, b2 and so on.
    names = [
        alphabet[k % len(alphabet)] + str(k // len(alphabet) + 1) * (k >= len(alphabet))
        for k in range(len(groups))
    ]
    return [
        "".join(name for name, group in zip(names, groups, strict=True) if rank in group)
        for rank in np.argsort(order)
    ]
