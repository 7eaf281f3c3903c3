"""Call R through rpy2. Only its low-level interface is used, which 3.5 and 3.6 share, and which
the conversion rules of the user's own rpy2 code do not touch."""

import functools
import importlib.util
import os
from importlib import resources
from typing import Any

import numpy as np
import pandas as pd

from pymcglm.design.syntax import Call, Constant, Name
from pymcglm.design.table import read_column
from pymcglm.design.values import Factor, Logical


class MissingR(ImportError):
    """R, rpy2 or an R package is not installed. The message says what to install."""


@functools.cache
def _interface() -> Any:
    if importlib.util.find_spec("rpy2") is None:
        raise MissingR(
            "This needs R and rpy2. Install R, then run: pip install 'pymcglm[r]'. rpy2 3.6 and "
            "mcglm 0.9.0 need R 4.5. With an older R, use mcglm 0.8.0, and also run: "
            "pip install 'rpy2==3.5.17'."
        )
    library_path = os.environ.get("LD_LIBRARY_PATH")
    try:
        from rpy2 import rinterface

        rinterface.initr()
    except Exception as error:  # rpy2 raises many kinds, by version and platform
        raise MissingR(
            f"rpy2 could not start R ({error}). Install R and put it on the PATH, or set R_HOME. "
            "rpy2 3.6 needs R 4.5. With an older R, run "
            "pip install 'rpy2==3.5.17'."
        ) from None
    finally:
        # rpy2 puts the system's libraries first, so Python workers could load another libpython.
        if library_path is None:
            os.environ.pop("LD_LIBRARY_PATH", None)
        else:
            os.environ["LD_LIBRARY_PATH"] = library_path
    return rinterface


def r_source(name: str) -> str:
    return (resources.files(__package__) / name).read_text(encoding="utf-8")


class RSession:
    """R functions from our own source files, called with Python values."""

    def __init__(self, *sources: str) -> None:
        self.r = r = _interface()
        self.scope = r.baseenv["new.env"](parent=r.globalenv)
        for source in (r_source("bridge.R"), *sources):
            r.baseenv["eval"](r.parse(source), self.scope)

    def call(self, function: str, *arguments: Any) -> Any:
        return self._from_r(self.scope[function](*map(self._to_r, arguments)))

    def version(self, package: str) -> str:
        """Empty if the package is not installed."""
        return str(self.call("version_of", package))

    def require(self, package: str) -> str:
        if not (version := self.version(package)):
            raise MissingR(
                f"The R package {package} is not installed. In R, run "
                f'install.packages("{package}"). mcglm 0.9.0 needs R 4.5; for an older R, install '
                "0.8.0 from CRAN's archive."
            )
        return version

    def _to_r(self, value: Any) -> Any:
        r = self.r
        if value is None:
            return r.NULL
        if isinstance(value, Name | Constant | Call):
            return self._to_r(_tree(value))
        if isinstance(value, pd.DataFrame):
            return self._to_r({name: _column(value, name) for name in value.columns})
        if isinstance(value, dict):
            listed = self._to_r(list(value.values()))
            return r.baseenv["names<-"](listed, r.StrSexpVector(list(value)))
        if isinstance(value, list | tuple):
            return r.ListSexpVector([self._to_r(each) for each in value])
        if isinstance(value, str):
            return r.StrSexpVector([value])
        if isinstance(value, Logical):
            return r.baseenv["as.logical"](self._to_r(value.values))
        array = np.atleast_1d(value)
        if array.dtype == np.float32:  # R has none, so it gets the number that this prints as
            array = array.astype(str).astype(float)
        numbers = r.FloatSexpVector.from_object(np.ascontiguousarray(array, dtype=float))
        if array.dtype.kind in "iu" and np.abs(array).max(initial=0) < 2**31:
            return r.baseenv["as.integer"](numbers)
        return r.baseenv["as.logical"](numbers) if array.dtype == bool else numbers

    def _from_r(self, value: Any) -> Any:
        r = self.r
        if value is r.NULL or isinstance(value, type(r.NULL)):
            return None
        if isinstance(value, r.ListSexpVector):
            items, names = [self._from_r(each) for each in value], r.baseenv["names"](value)
            return dict(zip(names, items, strict=True)) if self._from_r(names) else items
        items = list(value)
        return items[0] if len(items) == 1 else items


def _tree(node: Name | Constant | Call) -> dict[str, Any]:
    if isinstance(node, Name):
        return {"kind": "name", "value": node.name}
    if isinstance(node, Constant):
        value: Any = Logical(np.asarray(np.nan)) if node.text == "NA" else node.value
        return {
            "kind": "constant",
            "value": int(value) if node.text[-1] == "L" and isinstance(value, float) else value,
        }
    names = [""] * len(node.args) + [keyword for keyword, _ in node.keywords]
    args = [*node.args, *(value for _, value in node.keywords)]
    return {"kind": "call", "value": node.function, "args": args, "names": names}


def _column(frame: pd.DataFrame, name: str) -> dict[str, Any]:
    value = read_column(frame, name)
    if not isinstance(value, Factor):
        return {"values": value}
    codes = np.where(value.codes < 0, np.nan, value.codes + 1)
    return {"values": codes, "levels": value.levels, "ordered": value.ordered}
