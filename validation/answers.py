"""Folders of saved answers: data/NAME.csv with NAME.levels.json, and a JSON file for each fit."""

import json
from pathlib import Path
from typing import Any

import pandas as pd

Case = dict[str, Any]


def read_cases(folder: Path, kind: str) -> dict[str, Case]:
    paths = sorted((folder / kind).glob("*.json"))
    return {path.stem: json.loads(path.read_text(encoding="utf-8")) for path in paths}


def read_data(folder: Path, name: str) -> pd.DataFrame:
    levels = json.loads((folder / "data" / f"{name}.levels.json").read_text(encoding="utf-8")) or {}
    data = pd.read_csv(
        folder / "data" / f"{name}.csv",
        dtype=dict.fromkeys(levels, str),
        keep_default_na=False,
        na_values=["NA", ""],
        float_precision="round_trip",
    )
    return data.assign(**{name: pd.Categorical(data[name], own) for name, own in levels.items()})
