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
    )
    return data.assign(**{name: pd.Categorical(data[name], own) for name, own in levels.items()})


def write_case(folder: Path, kind: str, name: str, case: Case, data: pd.DataFrame) -> None:
    for part in ("data", kind):
        (folder / part).mkdir(parents=True, exist_ok=True)
    factors = data.select_dtypes("category")
    levels = {column: [str(level) for level in data[column].cat.categories] for column in factors}
    data.to_csv(folder / "data" / f"{case['data']}.csv", index=False, lineterminator="\n")
    for path, content in [
        (f"data/{case['data']}.levels.json", levels),
        (f"{kind}/{name}.json", case),
    ]:
        (folder / path).write_text(json.dumps(_for_json(content), allow_nan=False) + "\n", "utf-8")


def _for_json(value: Any) -> Any:
    """NaN becomes null, and numbers keep 11 digits."""
    if isinstance(value, dict):
        return {key: _for_json(each) for key, each in value.items()}
    if isinstance(value, list):
        return [_for_json(each) for each in value]
    if isinstance(value, float):
        return None if value != value else float(f"{value:.11g}")
    return value
