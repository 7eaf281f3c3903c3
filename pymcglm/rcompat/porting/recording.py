"""Run a script in R, and read back what it called."""

import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import dataclass
from pathlib import Path

from pymcglm._errors import InputError
from pymcglm.rcompat.porting.matrices import BUILDERS
from pymcglm.rcompat.porting.r_objects import RValue, read_r_file
from pymcglm.rcompat.porting.table_calls import TABLES

_HERE = Path(__file__).parent


@dataclass(frozen=True)
class Recording:
    records: dict[str, RValue]  # by key, in the order of the calls; recorder.R has their kinds
    output: bytes
    error: str | None  # why the script stopped before its end


def _rscript() -> str:
    home = os.environ.get("R_HOME")
    found = shutil.which("Rscript") or (home and shutil.which("Rscript", path=Path(home, "bin")))
    if not found:
        raise InputError(
            "To run a script, this needs R: put Rscript on the PATH, or set R_HOME. A fit that R "
            "saved, as .rds or .RData, needs no R."
        )
    return found


def record(script: Path) -> Recording:
    with tempfile.TemporaryDirectory(prefix="pymcglm-") as folder:
        run_recorded(script, Path(folder))
        return read_recording(Path(folder))


def run_recorded(script: Path, folder: Path) -> None:
    environment = os.environ | {
        "R_PROFILE_USER": str(_HERE / "recorder.R"),
        "PYMCGLM_PROFILE": os.environ.get("R_PROFILE_USER", ""),
        "PYMCGLM_MENDING": str(_HERE.parent / "crosscheck.R"),
        "PYMCGLM_RECORDS": str(folder.resolve()),
        "PYMCGLM_BUILDERS": " ".join(BUILDERS),
        "PYMCGLM_TABLES": " ".join(TABLES),
    }
    command = [_rscript(), os.path.join(os.curdir, script.name)]  # a name may start with a dash
    with (folder / "output").open("wb") as output:
        ended = subprocess.run(
            command,
            cwd=script.parent,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=subprocess.STDOUT,
            check=False,
        )
    (folder / "status").write_text(str(ended.returncode))


def read_recording(folder: Path) -> Recording:
    records = {path.stem: read_r_file(path) for path in sorted(folder.glob("*.rds"))}
    output, status = (folder / "output").read_bytes(), int((folder / "status").read_text())
    return Recording(records, output, _error(output, status) if status else None)


def _error(output: bytes, status: int) -> str:
    """R's last error, in whichever language; or else its last lines."""
    lines = output[-4000:].decode(errors="replace").strip().splitlines()
    starts = [k for k, line in enumerate(lines) if re.match(r"Erro|Erreur|Fehler", line)]
    said = " ".join(" ".join(lines[starts[-1] if starts else -3 :][:8]).split())
    return f"R exited with status {status}. Its output ends: {said}"
