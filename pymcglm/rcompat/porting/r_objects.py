"""R's saved objects as arrays, matrices and frames. Nothing in them is run."""

import functools
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm._arrays import Floats
from pymcglm._errors import InputError
from pymcglm._quiet import quiet_reader
from pymcglm.reading.packed import unpacked
from pymcglm.reading.r_parser import Object, parse

_NUMBERS = ("LGL", "INT", "REAL")


class RValue:
    """One object. An absent element or attribute is NULL, as in R, and NULL is false."""

    def __init__(self, stored: Any = None) -> None:
        self.stored = stored
        self._values: Any = None if stored is None else stored.values()
        self.kind: str = "NILVALUE" if stored is None else stored.kind.name
        if self.kind == "ALTREP":  # a vector in a short form, such as 1:n
            is_text = isinstance(self._values, list)
            letter = "U" if is_text else np.asarray(self._values).dtype.kind
            self.kind = {"U": "STR", "b": "LGL", "i": "INT", "f": "REAL"}.get(letter, "ALTREP")

    def __bool__(self) -> bool:
        return self.kind not in ("NILVALUE", "NIL")

    @functools.cached_property
    def _attributes(self) -> dict[str, "RValue"]:
        return {k: RValue(v) for k, v in self.stored.attributes().items()} if self else {}

    def attribute(self, name: str) -> "RValue":
        return self._attributes.get(name, NULL)

    def inherits(self, name: str) -> bool:
        return name in self.attribute("class").texts()

    @functools.cached_property
    def _items(self) -> list[tuple[str, "RValue"]]:
        if self.kind == "VEC":
            names = self.attribute("names").texts() or [""] * len(self._values)
            return [(k or "", RValue(v)) for k, v in zip(names, self._values, strict=True)]
        items, cell = [], self.stored
        while self and cell.kind.name in ("LIST", "LANG"):
            tag, (first, rest) = cell.parsed.tag, cell.parsed.value
            name = RValue(Object(tag, cell.encoding)).text() if tag else ""
            items.append((name, RValue(Object(first, cell.encoding))))
            cell = Object(rest, cell.encoding)
        return items

    def items(self) -> list[tuple[str, "RValue"]]:
        """The elements of a list or a call, with their names, which may be empty."""
        return self._items

    def parts(self) -> list["RValue"]:
        return [value for _, value in self.items()]

    def __getitem__(self, key: str | int) -> "RValue":
        found = (v for k, (name, v) in enumerate(self.items()) if key in (k, name))
        return next(found, NULL)

    def texts(self) -> list[Any]:
        """Text, with None for NA. A list is unlisted."""
        if self.kind == "VEC":
            return [text for part in self.parts() for text in part.texts()]
        if self.kind == "SYM":
            return [self.stored._text(self.stored.parsed.value)]
        if levels := self.attribute("levels").texts() if self.kind == "INT" else None:
            return [None if np.isnan(code) else levels[int(code) - 1] for code in self.numbers()]
        return list(self._values) if self.kind == "STR" else []

    def text(self) -> str:
        return next(iter(self.texts()), None) or ""

    def numbers(self) -> Floats:
        """A flat array in R's order, with NaN for NA. A list is unlisted."""
        if self.kind == "S4":
            return np.ravel(self.sparse().toarray(), order="F")
        if self.kind in _NUMBERS:
            values = np.ma.filled(np.ma.asarray(self._values).astype(float), np.nan)
            if self.inherits("integer64"):
                whole = values.view(np.int64)
                return np.where(whole == np.iinfo(np.int64).min, np.nan, whole)
            return np.where(np.isnan(values), np.nan, values)  # R's NA is a signalling NaN
        return np.concatenate([np.zeros(0), *(part.numbers() for part in self.parts())])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.attribute("Dim" if self.kind == "S4" else "dim").numbers().astype(int))

    def array(self) -> Floats:
        return self.numbers().reshape(self.shape or -1, order="F")

    def column_names(self) -> list[str]:
        return self.attribute("dimnames")[1].texts()

    def sparse(self) -> sparse.csr_array:
        """A plain matrix, or any of the package Matrix, which are told apart by their slots."""
        if self.kind != "S4":
            return sparse.csr_array(np.atleast_2d(self.array()))
        slot, shape = self.attribute, (self.shape[0], self.shape[1])
        i, j, p = (slot(name).numbers().astype(int) for name in "ijp")
        x = slot("x").numbers() if slot("x") else np.ones(max(len(i), len(j)))
        upper, unit = slot("uplo").text() == "U", slot("diag").text() == "U"
        matrix: Any
        if slot("perm"):
            matrix = sparse.eye_array(shape[1], format="csr")[
                slot("perm").numbers().astype(int) - 1
            ]
        elif slot("p"):
            form = sparse.csc_array if slot("i") else sparse.csr_array
            matrix = form((x, i if slot("i") else j, p), shape=shape)
            matrix.check_format()  # scipy trusts the indices
        elif slot("i"):
            matrix = sparse.coo_array((x, (i, j)), shape=shape)
        elif slot("diag") and not slot("uplo"):
            matrix = sparse.diags_array(np.ones(shape[0]) if unit else x)
        elif len(x) == shape[0] * shape[1]:
            matrix = sparse.coo_array(x.reshape(shape, order="F"))
        else:  # a triangle, packed by columns
            columns, rows = (np.tril_indices if upper else np.triu_indices)(shape[0])
            matrix = sparse.coo_array((x, (rows, columns)), shape=shape)
        if slot("uplo"):
            beside = sparse.triu(matrix, 1) if upper else sparse.tril(matrix, -1)
            diagonal = sparse.diags_array(np.ones(shape[0]) if unit else matrix.diagonal())
            matrix = beside + diagonal if slot("diag") else beside + diagonal + beside.T
        return sparse.csr_array(matrix)

    def column(self) -> Any:
        """A vector as a column; None for a matrix or a list. A date is its number."""
        if self.kind not in (*_NUMBERS, "STR") or any(size > 1 for size in self.shape[1:]):
            return None
        if self.kind == "STR":
            return np.array(self.texts(), dtype=object)
        values = self.numbers()
        if self.inherits("factor"):
            levels = ["NA" if each is None else each for each in self.attribute("levels").texts()]
            codes = np.nan_to_num(values).astype(int) - 1
            if len(set(levels)) < len(levels):
                return None
            return pd.Categorical.from_codes(codes, pd.Index(levels), self.inherits("ordered"))
        if self.kind == "REAL":
            return values
        if np.isnan(values).any():
            return pd.array(values, dtype="boolean") if self.kind == "LGL" else values  # type: ignore[call-overload]
        return values.astype(bool if self.kind == "LGL" else np.int64)

    def frame(self) -> pd.DataFrame:
        """The vectors of a data frame. Of two with one name, R reads the first."""
        columns: dict[str, Any] = {}
        for name, part in self.items():
            if (column := part.column()) is not None:
                columns.setdefault(name, column)
        return (
            pd.DataFrame(columns) if len(set(map(len, columns.values()))) == 1 else pd.DataFrame()
        )

    def plain(self) -> Any:
        """Frames, arrays, dicts and lists. A vector is a list, and one of length 1 is its value."""
        if self.inherits("data.frame"):
            return self.frame()
        if self.kind == "VEC":
            names = [name for name, _ in self.items()]
            values = [part.plain() for part in self.parts()]
            named = names and all(names) and len(set(names)) == len(names)
            return dict(zip(names, values, strict=True)) if named else values
        if self.kind == "S4" or (self.shape and self.kind in _NUMBERS):
            return self.array()
        if self.kind not in (*_NUMBERS, "STR"):
            return None
        values = self.texts() or list(np.asarray(self.column()).tolist())
        return values[0] if len(values) == 1 else values


NULL = RValue()


def read_r_file(path: Path) -> RValue:
    """The object in an .rds file, or the named list of those in an .RData file."""
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    try:
        with quiet_reader():
            return RValue(parse(unpacked(content)))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # the parser raises many kinds
        raise InputError(
            f"Cannot read {path} as a file of R's ({type(error).__name__}: {error}). If it is a "
            'whole workspace, load it in R, and save the fit alone: saveRDS(fit, "fit.rds").'
        ) from None
