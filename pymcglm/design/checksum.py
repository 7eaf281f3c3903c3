"""A checksum of the values that a model reads, whatever their types and partitions."""

import zlib
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Call, Node, deparse
from pymcglm.design.table import get_series, read_column
from pymcglm.design.values import Factor, Value, as_array, factor_from_codes


@dataclass(frozen=True)
class Checksum:
    """The columns are hashed exactly. What is computed from them may round otherwise on another
    machine, so each expression has a randomly weighted sum, and the sum of its sizes."""

    columns: int
    computed: dict[str, Floats]

    def __add__(self, other: "Checksum") -> "Checksum":
        computed = {label: own + other.computed[label] for label, own in self.computed.items()}
        return Checksum((self.columns + other.columns) % 2**64, computed)

    def change_from(self, stored: "Checksum") -> str | None:
        if self.columns != stored.columns:
            return "its data have changed"
        for label, (total, size) in stored.computed.items():
            if not abs(self.computed.get(label, [np.nan])[0] - total) <= 1e-10 * size:
                return f"'{label}' now has other values"
        return None


def checksum(nodes: Sequence[Node], evaluator: Evaluator, rows: Ints) -> Checksum:
    hashes = np.zeros(len(rows), np.uint64)
    for name in sorted({name for node in nodes for name in evaluator.columns(node)}):
        values = _as_floats(_column(evaluator.frame, name))[rows]
        hashes = _mixed(hashes ^ np.where(np.isnan(values), 0.5, values + 0.0).view(np.uint64))
    weights, computed = 1 + hashes / 2.0**64, {}
    for node in filter(lambda node: isinstance(node, Call), nodes):
        values = _as_floats(evaluator.value(node))[rows].reshape(len(rows), -1)
        values = np.where(np.isfinite(values), values, 0) * np.arange(1, values.shape[1] + 1)
        computed[deparse(node)] = np.array([np.sum(weights @ values), np.abs(values).sum()])
    return Checksum(int(hashes.sum()), computed)


def _column(frame: pd.DataFrame, name: str) -> Value:
    try:
        return read_column(frame, name)
    except InputError:  # a group may be of any type
        codes, distinct = pd.factorize(get_series(frame, name))
        return factor_from_codes(codes, list(distinct))


def _as_floats(value: Value) -> Floats:
    if not isinstance(value, Factor):
        return np.asarray(as_array(value), dtype=float)
    labels = (zlib.crc32(level.encode(errors="replace")) for level in value.levels)
    return np.array([*labels, np.nan])[value.codes]


def _mixed(bits: np.ndarray) -> np.ndarray:
    """Our own hash, because stored sums must not depend on a version of pandas."""
    for shift in (30, 27, 31):
        bits = (bits ^ (bits >> np.uint64(shift))) * np.uint64(0x9E3779B97F4A7C15) + np.uint64(1)
    return bits
