import json

import pytest

from pymcglm import read_table
from pymcglm.report.cli import main
from tests.conftest import FIXTURES

FILES, PROGRAMS = FIXTURES / "files", FIXTURES / "programs"


@pytest.fixture
def write(tmp_path):
    def to_file(content, name="data.csv"):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return to_file


@pytest.fixture
def read(write):
    return lambda content, name="data.csv", **keywords: read_table(write(content, name), **keywords)


@pytest.fixture
def report(tmp_path, capsys):
    """The command's report and its estimates, or else its error."""

    def run(path, formula, *flags):
        output = tmp_path / "report.json"
        model = ["-f", formula] if formula else []
        if main(["report", str(path), *model, *flags, "-o", str(output)]):
            return capsys.readouterr().err
        found = json.loads(output.read_text())
        rows = found["sections"]["coefficients"]["tables"][0]["rows"]
        return found | {"estimates": {row["term"]: row["estimate"] for row in rows}}

    return run
