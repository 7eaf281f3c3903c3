"""How a fit is saved and pickled."""

import os
from pathlib import Path
from typing import Any, ClassVar

import pandas as pd

import pymcglm
from pymcglm._errors import InputError, suggests_keywords
from pymcglm._files import replace_file


class Storable:
    _kind: ClassVar[str]

    def _stored(self, standing_alone: bool) -> dict[str, Any]:
        """All that rebuilds the fit. If `standing_alone`, it must serve without a Dask frame."""
        raise NotImplementedError

    def __setstate__(self, stored: dict[str, Any]) -> None:
        """Rebuild the fit, and check it. Pickles of format 1 call this themselves."""
        raise NotImplementedError

    def _packed(self, to_file: bool) -> tuple[bytes, Any, Any]:
        """The arguments of `load`: the file's bytes, and the functions and Dask frame it lacks."""
        from pymcglm.storage.archive import pack

        stored = self._stored(to_file)
        stored["kind"] = self._kind
        statement = stored["statement"]
        functions = statement.pop("functions")
        lazy = None if isinstance(statement["frame"], pd.DataFrame) else statement["frame"]
        statement["frame"] = statement["frame"] if lazy is None else None
        return pack(stored, compress=to_file), functions, lazy

    def __reduce__(self) -> tuple[Any, ...]:
        return pymcglm.load, self._packed(to_file=False)

    @suggests_keywords
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the fit and its data to one file, which `pymcglm.load` opens.

        The file holds only data. Of Dask data it holds a sample, and the sums that tests need. If
        the writing fails, a file that was there is left whole.
        """
        if not isinstance(path, str | os.PathLike):
            raise InputError(f"save needs a file's path, not {type(path).__name__}.")
        content = self._packed(to_file=True)[0]
        try:
            replace_file(Path(path).expanduser(), content)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}.") from None
