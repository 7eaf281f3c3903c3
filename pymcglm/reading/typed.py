"""Files whose columns carry their own types: Parquet, SPSS, Stata and SAS."""

import re
import tempfile
from collections import Counter
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from pymcglm._errors import InputError
from pymcglm._quiet import quiet_reader
from pymcglm.design.values import level_label
from pymcglm.reading.cells import option
from pymcglm.reading.packed import check_cells

# Each format's program, and how its files begin.
_FORMATS = {
    "sav": ("SPSS", rb"\$FL[23]@"),
    "dta": ("Stata", rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01"),
    "sas7bdat": ("SAS", rb"\0{12}\xc2\xea\x81\x60"),
    "xport": ("SAS", rb"HEADER RECORD\*{7}LIB"),
}


@dataclass
class Typed:
    frame: pd.DataFrame
    notes: list[str]
    doubts: dict[str, str] = field(default_factory=dict)  # to warn of, if the column is used
    partly_labelled: dict[str, pd.Series] = field(default_factory=dict)  # as factors

    def __post_init__(self) -> None:
        self.names = list(self.frame.columns)  # in which one may be repeated
        self.frame = self.frame.loc[:, ~self.frame.columns.duplicated()].copy(deep=False)
        self.index, self.frame.index = self.frame.index, pd.RangeIndex(len(self.frame))

    def label(self, name: str, labels: Mapping[Any, str], missing: Collection[str] = ()) -> None:
        """Codes become a factor. A measurement with a few labelled values stays a number."""
        if not labels:
            return
        values = self.frame[name]
        absent = [code for code, own in labels.items() if {level_label(code), own} & {*missing}]
        values = self.frame[name] = values.mask(values.isin(absent))
        present = set(values.dropna().unique().tolist())
        if not (named := sorted(present.intersection(labels))):
            return
        shared = Counter(labels[code] for code in named)
        levels = {code: labels.get(code) or level_label(code) for code in sorted(present)}
        levels |= {c: f"{own} ({level_label(c)})" for c, own in levels.items() if shared[own] > 1}
        factor = values.map(levels).astype(pd.CategoricalDtype([*dict.fromkeys(levels.values())]))
        if 2 * len(named) > len(present) or isinstance(named[0], str):
            self.frame[name] = factor
            return
        code, self.partly_labelled[name] = level_label(named[-1]), factor
        self.doubts[name] = (
            f"Column '{name}' was read as numbers, though {code} is labelled "
            f"'{labels[named[-1]]}'. If that marks a missing value, use "
            f"{option('missing', [code])}. If it is a factor, use {option('factors', [name])}."
        )


def read_parquet(content: bytes) -> Typed:
    import pyarrow.parquet

    file = pyarrow.parquet.ParquetFile(pa.BufferReader(content))
    check_cells(file.metadata.num_rows, file.metadata.num_columns)
    table = file.read(use_threads=False)
    frame = table.to_pandas(use_threads=False)
    named = [name for name in frame.index.names if name is not None and name not in frame]
    found = Typed(
        frame.reset_index(named) if named else frame, ["Read from Parquet, with its own types."]
    )
    frame = found.frame
    for name in set(table.column_names).intersection(frame.columns):
        rounded = pa.types.is_integer(table[name].type) and frame[name].dtype == float
        if rounded and frame[name].abs().max() >= 1e15:
            frame[name] = pd.array(table[name].to_pylist())
    # Parquet keeps the levels of a factor only if they are text.
    for own in (table.schema.pandas_metadata or {}).get("columns", []):
        name = own["name"]
        if (
            own["pandas_type"] == "categorical"
            and name in frame
            and frame[name].dtype != "category"
        ):
            values = frame[name].convert_dtypes() if frame[name].hasnans else frame[name]
            frame[name] = pd.Categorical(values, ordered=own["metadata"]["ordered"])
    return found


def statistical_format(content: bytes, suffix: str) -> str | None:
    known = (kind for kind, (_, start) in _FORMATS.items() if re.match(start, content))
    return next(known, "por" if suffix == ".por" else None)


def read_statistical(
    content: bytes, kind: str, source: Path, encoding: str | None, missing: Collection[str]
) -> Typed:
    import pyreadstat

    settings = {"encoding": encoding} if encoding and kind != "por" else {}
    with tempfile.TemporaryDirectory() as folder, quiet_reader():
        (path := Path(folder, "data")).write_bytes(content)
        read = getattr(pyreadstat, f"read_{kind}")
        try:
            about = read(str(path), metadataonly=True, **settings)[1]
            check_cells(about.number_rows or 0, about.number_columns)
            frame, about = read(str(path), **settings)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if not re.search("encod|decod|character set", str(error)):
                raise
            raise InputError(
                f"Its text is not in the encoding that it declares. Name one, as in "
                f"{option('encoding', 'latin1')}."
            ) from None
    program = _FORMATS.get(kind, _FORMATS["sav"])[0]
    found = Typed(frame, [f"Read from {program}, with its value labels and missing values."])
    frame, sets = found.frame, about.value_labels
    for catalog in (source.with_suffix(".sas7bcat"), source.with_name("formats.sas7bcat")):
        if program == "SAS" and not sets and catalog.exists():
            sets = pyreadstat.read_sas7bcat(str(catalog))[1].value_labels
            found.notes.append(f"The labels are from {catalog.name}.")
    for name, values in list(frame.items()):
        content_type = pd.api.types.infer_dtype(values)
        if content_type == "string":
            frame[name] = values.mask(values == "")
        elif content_type in ("date", "datetime"):
            frame[name] = pd.to_datetime(values)
        elif content_type in ("integer", "mixed-integer-float"):
            frame[name] = pd.to_numeric(values)
        found.label(str(name), sets.get(about.variable_to_label.get(name), {}), missing)
    return found
