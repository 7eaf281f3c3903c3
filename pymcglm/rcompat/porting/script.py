"""The Python script that repeats the calls, and the files that it reads.

Whatever came from R is written as a literal, or made into a name of plain letters, or put in a
comment of one line.
"""

import builtins
import io
import itertools
import json
import keyword
import math
import re
import textwrap
import unicodedata
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymcglm.rcompat.porting.matrices import Builders, Built, Source, same_matrix
from pymcglm.rcompat.porting.table_calls import TableCall

SCRIPT, INPUTS = "analysis.py", "inputs"
_WIDTH = 100
_LONGEST_LITERAL = 80
_HEAD = '''"""The fits and tables of an R analysis, written by `pymcglm port`. It needs no R.

The data preparation is not translated: inputs/ holds the data as each fit received them.
rcompat follows R's convention. report.html says what changes under pymcglm's own defaults.
"""

{standard}from pathlib import Path

import pandas as pd
{scipy}
from pymcglm import rcompat as r

INPUTS = Path(__file__).parent / "inputs"
'''


class Code(str):
    """An expression, which is written as it stands."""


def literal(value: Any) -> str:
    if isinstance(value, Code):
        return value
    if isinstance(value, str):
        body = "".join(
            char if char.isprintable() else ascii(char)[1:-1]
            for char in value.replace("\\", "\\\\")
        )
        mark = "'" if '"' in body and "'" not in body else '"'
        return mark + body.replace(mark, "\\" + mark) + mark
    if isinstance(value, pd.DataFrame):
        return f"pd.DataFrame({literal(value.to_numpy())}, columns={literal(list(value.columns))})"
    if isinstance(value, np.ndarray | np.generic):
        return literal(value.tolist())
    if isinstance(value, dict):
        return "{" + ", ".join(f"{literal(k)}: {literal(v)}" for k, v in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(map(literal, value)) + "]"
    return (
        f'float("{value}")'
        if isinstance(value, float) and not math.isfinite(value)
        else repr(value)
    )


def _statement(target: str, function: str, first: list[Any], arguments: dict[str, Any]) -> str:
    """On one line if it fits, or else on one for each argument, or for each entry of a long one."""
    given = [*(("", each) for each in first), *((f"{k}=", v) for k, v in arguments.items())]
    line = f"{target} = {function}({', '.join(name + literal(value) for name, value in given)})"
    if len(line) <= _WIDTH:
        return line
    lines = [f"{target} = {function}("]
    for name, value in given:
        if len(line := f"    {name}{literal(value)},") > _WIDTH and isinstance(value, list):
            lines += [f"    {name}[", *(f"        {literal(each)}," for each in value), "    ],"]
        else:
            lines.append(line)
    return "\n".join([*lines, ")"])


class Script:
    def __init__(self, builders: Builders) -> None:
        self.builders = builders
        self.files: dict[str, bytes] = {}
        self._lines: list[str] = []
        self._taken = {"r", "pd", "path", "inputs", "sparse", "json", "con", "nul", "aux", "prn"}
        self._frames: list[tuple[pd.DataFrame, Code]] = []
        self._saved: list[tuple[Any, Code]] = []
        self._built: dict[str, Code] = {}

    def text(self) -> str:
        kinds = {name.rpartition(".")[2] for name in self.files}
        head = _HEAD.format(
            standard="import json\n" * ("json" in kinds),
            scipy="from scipy import sparse\n" * ("npz" in kinds),
        )
        return "\n".join([head, *self._lines]).replace("\n\n\n", "\n\n") + "\n"

    def comment(self, text: str, apart: bool = False) -> None:
        printable = "".join(char if char.isprintable() else " " for char in text)
        self._lines += [""] * apart + [f"# {line}" for line in textwrap.wrap(printable, _WIDTH - 2)]

    def _name(self, wish: str, otherwise: str) -> Code:
        """It also names a file, so it is distinct whatever the case."""
        letters = unicodedata.normalize("NFKD", wish).encode("ascii", "ignore").decode()
        stem = re.sub(r"\W+", "_", letters).strip("_")[:40]
        if not stem.isidentifier() or keyword.iskeyword(stem) or hasattr(builtins, stem):
            stem = otherwise
        names = itertools.chain([stem], (f"{stem}_{k}" for k in itertools.count(2)))
        name = next(each for each in names if each.lower() not in self._taken)
        self._taken.add(name.lower())
        return Code(name)

    def _file(self, name: Code, suffix: str, content: bytes, reading: str) -> Code:
        self.files[f"{INPUTS}/{name}.{suffix}"] = content
        self._lines.append(f"{name} = " + reading.format(f'INPUTS / "{name}.{suffix}"'))
        return name

    def _frame(self, frame: pd.DataFrame, wish: str) -> Code:
        for known, name in self._frames:
            if known.equals(frame) and all(map(_same_levels, known.dtypes, frame.dtypes)):
                return name
        name = self._file(
            self._name(wish, "data"), "parquet", frame.to_parquet(), "pd.read_parquet({})"
        )
        self._frames.append((frame, name))
        return name

    def _short(self, arguments: dict[str, Any]) -> dict[str, Any]:
        """Long lists of numbers go to files."""
        shortened = dict(arguments)
        for key in {"id", "list_neigh"} & set(arguments):
            if len(text := literal(arguments[key])) > _LONGEST_LITERAL:
                if text not in self._built:
                    content, reading = (
                        json.dumps(arguments[key]).encode(),
                        "json.loads(({}).read_text())",
                    )
                    self._built[text] = self._file(
                        self._name(f"{key}_values", key), "json", content, reading
                    )
                shortened[key] = self._built[text]
        return shortened

    def _builder(self, built: Built) -> Code:
        arguments = self._short(built.arguments)
        if "data" in arguments:
            arguments["data"] = self._frame(arguments["data"], "data")
        if (key := built.name + literal(arguments)) not in self._built:
            self._built[key] = name = self._name("Z" + built.name.removeprefix("mc"), "Z")
            self._lines.append(_statement(name, f"r.{built.name}", [], arguments))
        return self._built[key]

    def _matrix(self, matrix: Any) -> Code:
        for known, name in self._saved:
            if same_matrix(known, matrix):
                return name
        sparse.save_npz(content := io.BytesIO(), matrix)
        name = self._file(
            self._name("Z_saved", "Z"), "npz", content.getvalue(), "[sparse.load_npz({})]"
        )
        self._saved.append((matrix, name))
        return name

    def _matrices(self, matrices: list[Any], frame: pd.DataFrame) -> Code:
        sources: list[Source] = self.builders.sources(matrices, frame)
        runs: list[list[Any]] = []
        for source in sources:
            if not isinstance(source, tuple):
                runs.append([self._matrix(source), 0, 1, 1])
            elif runs and runs[-1][0] == self._builder(source[0]) and runs[-1][2] == source[1]:
                runs[-1][2] += 1
            else:
                runs.append(
                    [self._builder(source[0]), source[1], source[1] + 1, len(source[0].matrices)]
                )
        parts = (name if b - a == count else f"{name}[{a}:{b}]" for name, a, b, count in runs)
        return Code(" + ".join(parts))

    def fit(self, arguments: dict[str, Any], wish: str, data_name: str) -> Code:
        data = self._frame(arguments["data"], data_name)
        frame = next(known for known, name in self._frames if name == data)
        matrices = [self._matrices(own, frame) for own in arguments["matrix_pred"]]
        name = self._name(wish, "fit")
        given = arguments | {"matrix_pred": matrices, "data": data}
        self._lines.append(_statement(name, "r.mcglm", [], given))
        return name

    def table(self, call: TableCall, fits: list[Code], frame: pd.DataFrame, number: int) -> Code:
        arguments = self._short(call.arguments)
        if call.name == "mc_sic_covariance":
            arguments["scope"] = self._matrices(arguments["scope"], frame)
        name = self._name(f"table_{number}", "table")
        self._lines.append(
            _statement(name, f"r.{call.name}", [fits if call.listed else fits[0]], arguments)
        )
        if not call.prints:
            self._lines.append(f"print({name})")
        return name


def _same_levels(first: Any, second: Any) -> bool:
    """pandas takes unordered categories in any order as equal, but the first is the reference."""
    return list(getattr(first, "categories", ())) == list(getattr(second, "categories", ()))
