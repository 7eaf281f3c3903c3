"""Values as a JSON tree with binary parts. Only the kinds listed here can be made from a file.

JSON's own scalars stand for themselves. Any other value is a pair of its kind and its content.
"""

import datetime
import decimal
import io
import math
from collections.abc import Callable, Mapping
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm.storage import frames
from pymcglm.storage.classes import is_stored_class, stored_class


class Kind(NamedTuple):
    types: Any
    parts: Callable[[Any], Any]  # simpler values, which are encoded in turn
    whole: Callable[[Any], Any]


def _npy(array: Any) -> Any:
    array = np.asarray(array)
    if array.dtype.hasobject:
        return array.shape, array.ravel().tolist()
    np.save(buffer := io.BytesIO(), array, allow_pickle=False)
    return buffer.getvalue()


def _array(content: Any) -> np.ndarray:
    if isinstance(content, bytes):
        return np.load(io.BytesIO(content), allow_pickle=False)
    shape, items = content
    return np.fromiter(items, object, len(items)).reshape(shape)


def _compressed_rows(matrix: Any) -> Any:
    own = sparse.csr_array(matrix)
    return (own.data, own.indices, own.indptr), own.shape


def _sparse(content: Any) -> sparse.csr_array:
    matrix = sparse.csr_array(content[0], shape=content[1])
    matrix.check_format()  # scipy trusts the indices
    return matrix


# The first whose type matches is used, so subclasses come before their bases.
_KINDS = {
    "float": Kind(float, lambda number: repr(float(number)), float),
    "NA": Kind(type(pd.NA), lambda _: None, lambda _: pd.NA),
    "NaT": Kind(type(pd.NaT), lambda _: None, lambda _: pd.NaT),
    "scalar": Kind(np.generic, _npy, lambda content: _array(content)[()]),
    "decimal": Kind(decimal.Decimal, str, decimal.Decimal),
    "timestamp": Kind(pd.Timestamp, str, pd.Timestamp),
    "datetime": Kind(datetime.datetime, str, datetime.datetime.fromisoformat),
    "date": Kind(datetime.date, str, datetime.date.fromisoformat),
    "frame": Kind(pd.DataFrame, frames.frame_parts, frames.whole_frame),
    "series": Kind(pd.Series, frames.series_parts, frames.whole_series),
    "index": Kind(pd.Index, frames.index_parts, frames.whole_index),
    "sparse": Kind((sparse.sparray, sparse.spmatrix), _compressed_rows, _sparse),
    "dict": Kind(Mapping, lambda given: [list(pair) for pair in given.items()], dict),
    "tuple": Kind(tuple, list, tuple),
    "set": Kind((set, frozenset), list, set),
    "array": Kind(np.ndarray, _npy, _array),
}


class Encoder:
    def __init__(self) -> None:
        self.parts: dict[str, bytes] = {}
        # Responses share a structure or a contrast by being given the same object.
        self._seen: dict[int, tuple[int, Any]] = {}

    def encode(self, value: Any) -> Any:
        if value is None or type(value) in (bool, int) or isinstance(value, str):
            return value
        if isinstance(value, float) and math.isfinite(value):
            return float(value)
        if id(value) in self._seen:
            return ["same", self._seen[id(value)][0]]
        pair = self._pair(value)
        self._seen[id(value)] = len(self._seen), value  # held, so that its id is not used again
        return pair

    def _pair(self, value: Any) -> list[Any]:
        if isinstance(value, bytes):
            self.parts[name := f"parts/{len(self.parts)}"] = value
            return ["bytes", name]
        if isinstance(value, list | range):
            return ["list", [self.encode(item) for item in value]]
        if is_stored_class(type(value)):
            state = (
                {f.name: getattr(value, f.name) for f in fields(value)}
                if is_dataclass(value)
                else vars(value)
            )
            return ["object", self.encode([type(value).__name__, state])]
        for name, kind in _KINDS.items():
            if isinstance(value, kind.types):
                return [name, self.encode(kind.parts(value))]
        if hasattr(value, "__array__") and np.ndim(value):
            return ["array", self.encode(_npy(value))]
        return ["text", str(value)]  # a model can use it only as a label


class Decoder:
    def __init__(self, parts: Mapping[str, bytes]) -> None:
        self.parts = parts
        self._seen: list[Any] = []

    def decode(self, tree: Any) -> Any:
        if not isinstance(tree, list):
            return tree
        if tree[0] == "same":
            return self._seen[tree[1]]
        self._seen.append(value := self._value(*tree))
        return value

    def _value(self, kind: str, content: Any) -> Any:
        if kind == "bytes":
            return self.parts[content]
        if kind == "list":
            return [self.decode(item) for item in content]
        if kind == "text":
            return content
        if kind != "object":
            return _KINDS[kind].whole(self.decode(content))
        name, state = self.decode(content)
        made: Any = object.__new__(stored_class(name))
        vars(made).update(state)
        return made
