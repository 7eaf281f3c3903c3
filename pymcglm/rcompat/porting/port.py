"""Repeat each of R's calls, judge it, and write a script that makes it with no R."""

import contextlib
import io
import runpy
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pymcglm._errors import InputError
from pymcglm._quiet import held_warnings
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.display.crosscheck import AGREES, FAILS
from pymcglm.rcompat.porting import defaults
from pymcglm.rcompat.porting.judging import NO_ROOT, Judge, gap_in_errors, saved_numbers
from pymcglm.rcompat.porting.matrices import Builders
from pymcglm.rcompat.porting.r_objects import NULL, RValue
from pymcglm.rcompat.porting.recording import Recording
from pymcglm.rcompat.porting.refit import Refit, refit
from pymcglm.rcompat.porting.script import SCRIPT, Code, Script
from pymcglm.rcompat.porting.table_calls import TableCall, call_rows, compared, read_call
from pymcglm.rcompat.verdicts import Row, note_row

_R_STOPPED = "not run: R stopped"
_LONGEST_CALL = 160


@dataclass
class Outcome:
    """What came of one call."""

    number: int
    function: str
    text: str  # as R had it
    variable: str = ""  # its name in the Python script
    rows: list[Row] = field(default_factory=list)  # as crosscheck's
    notes: list[str] = field(default_factory=list)
    changes: list[list[Any]] = field(default_factory=list)  # see defaults.COLUMNS

    @property
    def verdict(self) -> str:
        """The gravest of its rows' verdicts; of known differences, every reason."""
        verdicts = list(dict.fromkeys(row[-1] for row in self.rows))
        for kind in (FAILS, "not run", "known"):
            if reasons := [each.partition(": ")[2] for each in verdicts if each.startswith(kind)]:
                return f"{kind}: {'; '.join(reasons)}" if kind != FAILS else FAILS
        return AGREES

    @property
    def failed_in_r(self) -> bool:
        return self.verdict.startswith(_R_STOPPED)

    @property
    def checked(self) -> bool:
        return not self.verdict.startswith("not run") and all(
            row[-1] != NO_ROOT for row in self.rows
        )


@dataclass
class _Fit:
    made: Refit
    judge: Judge
    mended: Judge
    variable: Code
    exact: McGLMResult | None = None


class Port:
    """The outcomes of some calls, and the files of the script that repeats them."""

    def __init__(self) -> None:
        self.outcomes: list[Outcome] = []
        self.versions: dict[str, str] = {}
        self._script = Script(Builders())
        self._fits: dict[str, _Fit] = {}
        self._tables: list[tuple[Outcome, TableCall, list[McGLMResult]]] = []

    def files(self) -> dict[str, bytes]:
        return {SCRIPT: self._script.text().encode()} | self._script.files

    @contextlib.contextmanager
    def _outcome(self, function: str, text: str) -> Iterator[Outcome]:
        short = text if len(text) <= _LONGEST_CALL else text[: _LONGEST_CALL - 3] + "..."
        self.outcomes.append(outcome := Outcome(len(self.outcomes) + 1, function, short))
        self._script.comment(f"{outcome.number}. {short}", apart=True)
        try:
            with held_warnings():
                yield outcome
        except (ValueError, TypeError, LookupError) as error:  # one call must not lose the others
            cause = (
                str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"
            )
            outcome.rows.append(note_row(function, f"not run: pymcglm cannot repeat it ({cause})"))
        if outcome.verdict != AGREES:
            self._script.comment(f"Against R: {outcome.verdict}")

    def add_error(self, function: str, text: str, verdict: str) -> None:
        with self._outcome(function, text) as outcome:
            outcome.rows.append(note_row(function, verdict))

    def add_fit(
        self,
        key: str,
        saved: RValue,
        text: str,
        name: str,
        data_name: str = "",
        mended: RValue = NULL,
    ) -> None:
        with self._outcome("mcglm", text) as outcome:
            made = refit(saved)
            judge = Judge(made.fit, made.fit._fitted.batched.statement.from_r or {})
            # R's second fit may lack rows of weight 0 that ours could keep.
            alike = mended and mended["fitted"].numbers().size == made.fit.fittedvalues.size
            again = Judge(made.fit, saved_numbers(mended)) if alike else None
            outcome.rows = judge.rows(again)
            said = list(dict.fromkeys(made.notes + made.warnings))
            outcome.notes = judge.notes() + said
            for note in said:
                self._script.comment(note)
            outcome.variable = variable = self._script.fit(made.arguments, name, data_name)
            self._fits[key] = own = _Fit(made, judge, again or judge, variable)
            try:
                exact = defaults.under_defaults(made.fit)
                failure = exact._failure
            except InputError as error:
                failure = str(error)
            if failure:
                outcome.notes.append(f"Under our defaults there is no fit. {failure}")
            else:
                own.exact = exact
                outcome.changes = list(defaults.parameter_changes(judge.numbers, exact))

    def add_table(self, record: RValue) -> None:
        with self._outcome(record["name"].text(), record["text"].text()) as outcome:
            if not set(keys := record["fits"].texts()) <= set(self._fits):
                outcome.rows.append(note_row(outcome.function, "not run: its fit was not repeated"))
                return
            own = [self._fits[key] for key in keys]
            fits, arguments = [each.made.fit for each in own], own[0].made.arguments
            call = read_call(record, arguments["data"], len(arguments["linear_pred"]))
            judges, mended = [each.judge for each in own], [each.mended for each in own]
            if all(fit.converged for fit in fits):
                outcome.rows = call_rows(call, record, judges, mended)
            else:
                call(fits)  # the script must be able to make it
                outcome.rows.append(note_row(call.name, "not run: our fit did not converge"))
            names = [each.variable for each in own]
            outcome.variable = self._script.table(call, names, arguments["data"], outcome.number)
            self._tables.append((outcome, call, fits))
            if len(exact := [each.exact for each in own if each.exact]) == len(own):
                try:
                    outcome.changes.extend(
                        defaults.table_changes(call, record["value"].plain(), exact)
                    )
                except InputError as error:
                    outcome.notes.append(f"Under our defaults there is no such table. {error}")

    def add_recording(self, recording: Recording) -> None:
        records = recording.records
        names: dict[str, str] = {}
        for each in sorted(records.values(), key=lambda each: each["kind"].text() != "name"):
            if each["fit_name"] and not each["listed"].numbers().any():
                names.setdefault(each["fits"].text(), each["fit_name"].text())
        for key, each in records.items():
            kind, name, text = (each[part].text() for part in ("kind", "name", "text"))
            error = " ".join(each["error"].text().split())
            if kind == "version":
                self.versions[name] = text
            elif kind == "builder":
                data = records.get(each["data"].text(), NULL)["data"]
                self._script.builders.add(name, each["arguments"], data)
            elif kind == "error":
                self.add_error(name, text, f"{_R_STOPPED} ({error})")
            elif kind == "lost":
                self.add_error(name, text, f"not run: it could not be recorded ({error})")
            elif kind == "fit":
                wishes = names.get(key, ""), each["data_name"].text()
                self.add_fit(key, each["fit"], text, *wishes, each["mended"])
            elif kind == "table":
                self.add_table(each)

    def verify_script(self) -> None:
        """Run it from its own files, and fail each call that is not then what we judged."""
        written = [each for each in self.outcomes if each.variable]
        try:
            scope = self._run_script()
        except Exception as error:
            for outcome in written:
                outcome.rows.append(note_row(f"{SCRIPT} stops ({error})", FAILS))
            return
        same = {}
        for own in self._fits.values():
            ours, again = own.made.fit, scope[own.variable]
            same[own.variable] = list(again.params.index) == list(ours.params.index) and (
                again.converged == ours.converged
            )
            if same[own.variable] and ours.converged:
                alike = np.allclose(again.bse, ours.bse, rtol=1e-5, atol=0, equal_nan=True)
                same[own.variable] = alike and gap_in_errors(ours, again.params.to_numpy()) < 1e-4
        with held_warnings():
            for outcome, call, fits in self._tables:
                found = compared(call, scope[outcome.variable], fits).values()
                converged = all(fit.converged for fit in fits)
                same[Code(outcome.variable)] = not converged or all(each.agrees for each in found)
        for outcome in written:
            if not same[Code(outcome.variable)]:
                outcome.rows.append(note_row(f"{SCRIPT} gives another {outcome.variable}", FAILS))

    def _run_script(self) -> dict[str, Any]:
        with tempfile.TemporaryDirectory(prefix="pymcglm-") as folder:
            for name, content in self.files().items():
                Path(folder, name).parent.mkdir(exist_ok=True)
                Path(folder, name).write_bytes(content)
            with held_warnings(), contextlib.redirect_stdout(io.StringIO()):
                return runpy.run_path(str(Path(folder, SCRIPT)))
