"""Factors whose levels exist only within those of others, and the cells that then exist."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, listing

_MAX_CELLS = 200_000


@dataclass(frozen=True)
class Nesting:
    """`seen` has each combination of the factors' codes that the rows have."""

    seen: pd.DataFrame
    by_labels: Mapping[str, list[str]]  # each of its levels occurs with one level of these
    by_formula: Mapping[str, list[str]]  # no term has it without these, as in a / b

    def parents(self, column: str, wanted: Collection[str] = ()) -> list[str]:
        """A wanted factor whose labels repeat is crossed with the parents that are not wanted."""
        written = self.by_formula.get(column, [])
        written = [each for each in written if column not in wanted or each in wanted]
        return list(dict.fromkeys([*self.by_labels.get(column, []), *written]))

    def lineage(self, columns: Sequence[str], wanted: Collection[str] = ()) -> list[str]:
        """The columns and their ancestors, parents first."""
        found = [
            c for own in columns for c in (*self.lineage(self.parents(own, wanted), wanted), own)
        ]
        return list(dict.fromkeys(found))

    def grid(
        self, columns: Sequence[str], sizes: Mapping[str, int], wanted: Collection[str]
    ) -> tuple[dict[str, Ints], Floats]:
        """The codes of the cells that exist, and weights that are equal within each parent."""
        codes: dict[str, Ints] = {}
        weights = np.ones(1)
        for column in self.lineage(columns, wanted):
            every = np.arange(sizes[column])
            if parents := self.parents(column, wanted):
                pairs = self.seen[[*parents, column]].drop_duplicates().sort_values(column)
                within: dict[tuple[int, ...], list[int]] = {}
                for *key, code in pairs.itertuples(index=False):
                    within.setdefault(tuple(key), []).append(code)
                # An empty cell of the parents stays in the grid, so that it cannot be estimated.
                keys = zip(*(codes[parent] for parent in parents), strict=True)
                children = [np.asarray(within.get(key, every)) for key in keys]
            else:
                children = [every] * len(weights)
            counts = np.array([len(each) for each in children])
            if counts.sum() > _MAX_CELLS:
                raise InputError(f"The grid over {listing(columns)} has too many cells. Use fewer.")
            codes = {name: own.repeat(counts) for name, own in codes.items()}
            codes[column], weights = np.concatenate(children), (weights / counts).repeat(counts)
        return codes, weights


CROSSED = Nesting(pd.DataFrame(), {}, {})


def find_nesting(codes: Mapping[str, Ints], terms: Sequence[Collection[str]]) -> Nesting:
    """`codes` are the factors' on the rows, with -1 if missing; `terms` list their columns."""
    seen = pd.DataFrame(dict(codes)).drop_duplicates()
    seen = seen[(seen >= 0).all(axis=1)]
    counts = seen.nunique()
    order = sorted(codes, key=lambda column: counts[column])
    by_labels = {
        child: [p for p in order[:k] if len(seen[[p, child]].drop_duplicates()) == counts[child]]
        for k, child in enumerate(order)
    }
    by_formula: dict[str, list[str]] = {}
    nesting = Nesting(seen, by_labels, by_formula)
    holders = {c: {k for k, term in enumerate(terms) if c in term} for c in codes}
    for child in codes:
        inside = [parent for parent in codes if holders[child] < holders[parent]]
        by_formula[child] = [parent for parent in inside if child not in nesting.lineage([parent])]
    return nesting
