"""Find which of a script's builders, repeated here, give R's matrices Z."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm._errors import InputError
from pymcglm._quiet import held_warnings
from pymcglm.design.syntax import deparse
from pymcglm.rcompat import builders
from pymcglm.rcompat.porting.language import tree
from pymcglm.rcompat.porting.r_objects import RValue

BUILDERS = (
    "mc_id",
    "mc_mixed",
    "mc_ma",
    "mc_rw",
    "mc_dist",
    "mc_ns",
    "mc_dglm",
    "mc_car",
    "mc_twin",
)
_MOST_TRIED = 40  # of the latest calls; a loop may have made thousands


def python_arguments(given: RValue) -> dict[str, Any]:
    return {
        name.replace(".", "_"): deparse(tree(value, plain=True))
        if value.kind == "LANG"
        else value.plain()
        for name, value in given.items()
    }


def same_matrix(first: Any, second: Any) -> bool:
    return bool(
        first.shape == second.shape and abs(first - second).max() <= 1e-12 * abs(second).max()
    )


@dataclass(eq=False)
class Built:
    """A builder's call, and what it gives here."""

    name: str
    arguments: dict[str, Any]
    matrices: list[Any] = field(init=False, default_factory=list)

    def __post_init__(self) -> None:
        with contextlib.suppress(InputError, TypeError), held_warnings():
            self.matrices = list(getattr(builders, self.name)(**self.arguments))


# A matrix of a builder's, by its position; or one that none gives.
Source = tuple[Built, int] | sparse.csr_array


class Builders:
    def __init__(self) -> None:
        self.calls: list[tuple[str, dict[str, Any], RValue]] = []
        self._built: dict[tuple[int, int], tuple[Built, Any]] = {}

    def add(self, name: str, arguments: RValue, data: RValue) -> None:
        given = python_arguments(arguments)
        if name == "mc_car":
            given["list_neigh"] = [
                e.numbers().astype(int).tolist() for e in arguments["list_neigh"].parts()
            ]
        self.calls.append((name, given, data))

    def _tried(self, number: int, frame: pd.DataFrame | None) -> Built:
        """On the fit's data, or else on those that the script gave it. Number -1 is mc_id."""
        if (key := (number, id(frame))) not in self._built:
            name, given, data = self.calls[number] if number >= 0 else ("mc_id", {}, RValue())
            if name != "mc_car":
                given = given | {"data": data.frame() if frame is None else frame}
            self._built[key] = Built(name, given), frame  # held, so that its id is not used again
        return self._built[key][0]

    def sources(self, matrices: list[Any], frame: pd.DataFrame) -> list[Source]:
        """Each run of matrices goes to the builder that gives the most of it, and least besides."""
        numbers = [-1, *reversed(range(len(self.calls))[-_MOST_TRIED:])]
        found: list[Source] = []
        while rest := matrices[len(found) :]:
            for own in (frame, None):
                tried = (self._tried(n, own) for n in numbers if own is not None or n >= 0)
                runs = [run for built in tried if (run := _run(built, rest))]
                if runs:
                    found += max(runs, key=lambda run: (len(run), -len(run[0][0].matrices)))
                    break
            else:
                found.append(rest[0])
        return found


def _run(built: Built, wanted: list[Any]) -> list[tuple[Built, int]]:
    own = built.matrices
    start = next((k for k, each in enumerate(own) if same_matrix(each, wanted[0])), len(own))
    alike = np.cumprod([same_matrix(*pair) for pair in zip(own[start:], wanted, strict=False)])
    return [(built, start + k) for k in range(int(alike.sum()))]
