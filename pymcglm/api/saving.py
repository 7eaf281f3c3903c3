"""Open what `fit.save` wrote. A pickle of a fit or a table is a call of `load` too."""

import io
import os
from pathlib import Path
from typing import Any

from pymcglm._errors import InputError, listing, suggests_keywords
from pymcglm._pickling import public
from pymcglm.api.engines import engine_for
from pymcglm.api.likelihood_result import LikelihoodResult
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.design.evaluate import UserFunctions, read_functions
from pymcglm.storage import archive

_RESULTS = {each._kind: each for each in (McGLMResult, LikelihoodResult)}


@public
@suggests_keywords
def load(
    path: str | os.PathLike[str] | bytes, functions: UserFunctions | None = None, data: Any = None
) -> Any:
    """Open a fit that `fit.save` wrote. The file holds only data, and no code in it is run.

    Parameters
    ----------
    path : str, path, or the file's bytes
    functions : dict, optional
        The `functions` that the fit's formulas call, which a file cannot hold.
    data : Dask DataFrame, optional
        The data of a Dask fit, for what needs its rows, such as residuals and score tests.

    Returns
    -------
    McGLMResult or LikelihoodResult
        Checked against what was saved: if the functions or the data differ, there is an error.
    """
    label = "The saved fit" if isinstance(path, bytes) else str(path)
    stored = _read(path, label)
    if not isinstance(stored, dict):
        return stored  # a table or a family, from a pickle
    try:
        result = object.__new__(_RESULTS[stored["kind"]])
        result.__setstate__(_completed(stored, functions, data))
    except (LookupError, TypeError, AttributeError) as error:
        if functions:  # the fault may be theirs
            raise
        raise archive.altered(label) from error
    return result


def _read(path: Any, label: str) -> Any:
    if isinstance(path, bytes):
        return archive.unpack(io.BytesIO(path), label)
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"load needs a file's path, not {type(path).__name__}.")
    try:
        with Path(path).expanduser().open("rb") as file:
            return archive.unpack(file, label)
    except OSError as error:
        raise InputError(f"Cannot read {label}: {error.strerror}.") from None


def _completed(
    stored: dict[str, Any], functions: UserFunctions | None, data: Any
) -> dict[str, Any]:
    """Put back what a file cannot hold."""
    statement, given = stored["statement"], read_functions(functions)
    if absent := [name for name in stored["record"]["functions"] if name not in given]:
        raise InputError(
            f"This fit calls your function {listing(absent)}, and a file holds no code. Give it "
            f"again: load(path, functions={{{absent[0]!r}: ...}})."
        )
    if data is not None and statement["frame"] is not None:
        raise InputError("This fit holds its own data. Leave data out.")
    frame = statement["frame"] if data is None else engine_for(data).own_copy(data)
    return stored | {"statement": statement | {"functions": given, "frame": frame}}


def _pack(value: Any) -> bytes:
    return archive.pack(value, compress=False)
