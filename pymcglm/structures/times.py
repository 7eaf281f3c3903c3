"""Read the times, places and occasions of the rows within their groups."""

import itertools
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, listing
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.lookalikes import summands
from pymcglm.design.syntax import Node, deparse
from pymcglm.design.values import Factor, as_factor, as_numbers
from pymcglm.structures.base import Structure
from pymcglm.structures.groups import Group, group_codes, group_nodes
from pymcglm.structures.matrices import Component
from pymcglm.structures.occasions import Meeting

MAX_OCCASIONS = 60
DIGITS = 8  # times are rounded, so that 1.1 - 0.1 is one step


class OverTime(Structure):
    """A term that relates the rows of a group by their times."""

    group: Group
    time: str

    def _doubts(self, evaluator: Evaluator) -> Iterator[str]:
        return _doubts_of_time(self.time, evaluator)

    def _needs(self, evaluator: Evaluator) -> list[Node]:
        return [*group_nodes(self.group, evaluator), evaluator.node(self.time)]


def coordinate(node: Node, evaluator: Evaluator, rows: Ints) -> Floats:
    """A number as it is, a date in days, and a factor's levels 1 apart."""
    value = evaluator.finite(node, rows)
    if not isinstance(value, Factor):
        return as_numbers(value)
    return times_of_factor(value, node)[value.codes]


def times_of_factor(factor: Factor, node: Node) -> Floats:
    """The time of each level."""
    levels = factor.levels
    return _times_of_text(levels, node) if factor.from_text else np.arange(len(levels)) + 1.0


def _times_of_text(levels: Sequence[str], node: Node) -> Floats:
    """Text has an order only as ISO dates, or as one label with a count in it: V1, V2, V10."""
    if all(re.fullmatch(r"\d{4}-\d\d-\d\d", level) for level in levels):
        dates = pd.to_datetime(list(levels), format="ISO8601", errors="coerce")
        if not dates.hasnans:
            return as_numbers(dates.to_numpy())
    if (counts := _counts_in(levels)) is not None:
        return counts if levels[0].isdigit() else np.argsort(np.argsort(counts)) + 1.0
    raise InputError(
        f"The time '{deparse(node)}' is text, which has no order. Make it a number, a date, or a "
        "categorical with its levels in the order of time."
    )


def _counts_in(levels: Sequence[str]) -> Floats | None:
    """The numbers, if the levels differ only in one whole number."""
    found = [re.fullmatch(r"([^\d.+-]*)(\d+)(\D*)", level) for level in levels]
    parts = [each.groups() for each in found if each]
    counts = [float(count) for _, count, _ in parts]
    alike = len({(head, tail) for head, _, tail in parts}) == 1
    return np.array(counts) if alike and len(set(counts)) == len(levels) else None


def _doubts_of_time(time: str, evaluator: Evaluator) -> Iterator[str]:
    """A factor made from text is in alphabetical order, which puts V10 before V2."""
    value = evaluator.value(evaluator.node(time))
    if isinstance(value, Factor) and not value.from_text:
        counts = _counts_in(value.levels)
        if counts is not None and len(set(np.sign(np.diff(counts)))) > 1:
            yield (
                f"The levels of '{time}' are taken as times in the order {listing(value.levels, 5)}"
                ". If that is not their order, give the column as text, or reorder its categories."
            )


def read_axes(names: Any, evaluator: Evaluator) -> list[Node]:
    listed = names if isinstance(names, list | tuple) else [names]
    if not listed:
        raise InputError("The list of coordinates is empty. Name at least one column.")
    return [evaluator.node(name) for name in listed]


def doubts_of_axes(nodes: Sequence[Node]) -> Iterator[str]:
    for axis in nodes:
        if len(parts := list(map(deparse, summands(axis)))) > 1:  # nlme's form = ~ x + y
            yield (
                f"'{deparse(axis)}' is one coordinate, the sum. For several, list them: "
                f"{parts!r}. For the sum, write I({deparse(axis)})."
            )


def timeline(group: Group, time: str, evaluator: Evaluator, rows: Ints) -> tuple[Ints, Floats]:
    groups, node = group_codes(group, evaluator, rows), evaluator.node(time)
    times = coordinate(node, evaluator, rows)
    refuse_repeats(groups, np.round(times, DIGITS)[None], node, evaluator, rows)
    return groups, times


def gaps_within(groups: Ints, times: Floats) -> Floats:
    """From each row to the next of its group, in the order of np.lexsort; NaN after the last."""
    order = np.lexsort((times, groups))
    return np.where(np.diff(groups[order]) == 0, np.round(np.diff(times[order]), DIGITS), np.nan)


def read_occasions(node: Node, groups: Ints, evaluator: Evaluator, rows: Ints) -> Factor:
    occasions = as_factor(evaluator.finite(node, rows))
    refuse_repeats(groups, occasions.codes[None], node, evaluator, rows)
    return occasions


def used_occasions(occasions: Factor, owner: object) -> Factor:
    used = occasions.with_levels(occasions.used_levels())
    if not 2 <= len(used.levels) <= MAX_OCCASIONS:
        raise InputError(
            f"{owner!r} needs from 2 to {MAX_OCCASIONS} occasions, but the data have "
            f"{len(used.levels)}. Check the group and the time, or use another structure."
        )
    return used


def meetings(groups: Ints, occasions: Factor, owner: object) -> dict[tuple[int, int], Ints]:
    """For each pair of occasions that some groups have, their (2, n) rows."""
    row_at = np.full((len(occasions.levels), groups.max() + 1), -1)
    row_at[occasions.codes, groups] = np.arange(len(groups))
    found = {}
    for pair in itertools.combinations(range(len(row_at)), 2):
        own = row_at[list(pair)]
        if (both := (own >= 0).all(axis=0)).any():
            found[pair] = own[:, both]
    if not found:
        raise no_pairs(owner)
    return found


def no_pairs(owner: object) -> InputError:
    return InputError(f"{owner!r} needs a group with two rows that lie apart. Check the group.")


def pair_covariances(groups: Ints, occasions: Factor, label: str, owner: object) -> list[Component]:
    names = occasions.levels
    return [
        Component(
            "unstructured",
            f"{label} {names[a]}, {names[b]}",
            Meeting.of(rows, occasions.codes, (a, b)),
        )
        for (a, b), rows in meetings(groups, occasions, owner).items()
    ]


def refuse_repeats(
    groups: Ints, places: Floats | Ints, node: Node, evaluator: Evaluator, rows: Ints
) -> None:
    repeated = pd.DataFrame(dict(enumerate([groups, *places]))).duplicated().to_numpy()
    evaluator.refuse(
        node,
        rows[repeated],
        "is repeated within a group",
        "A group can have one row at each time: check the grouping column, or remove duplicates.",
    )
