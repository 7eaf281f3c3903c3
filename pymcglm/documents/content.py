"""What a report holds, and in what order."""

import platform
from collections.abc import Iterator, Sequence
from dataclasses import replace
from importlib import metadata

import numpy as np

import pymcglm
from pymcglm._quiet import held_warnings
from pymcglm.display.table import Table
from pymcglm.documents.document import Document, Grid, Section
from pymcglm.documents.record import record
from pymcglm.documents.results.everything import Results
from pymcglm.documents.results.options import Options, Origin
from pymcglm.documents.sections.appendix import appendix, further
from pymcglm.documents.sections.checks import checks, doubts
from pymcglm.documents.sections.covariance import covariance
from pymcglm.documents.sections.means import means
from pymcglm.documents.sections.methods import methods, reproduction
from pymcglm.documents.sections.pictures import Drawing
from pymcglm.documents.sections.summary import summary
from pymcglm.fit_protocol import Fit


def build(
    fit: Fit, options: Options, origin: Origin, for_people: bool = True, for_programs: bool = True
) -> Document:
    options.check(fit)
    versions = {"pymcglm": pymcglm.__version__, "Python": platform.python_version()}
    versions |= {name: metadata.version(name) for name in ("numpy", "scipy", "pandas", "formulaic")}
    used = ", ".join(f"{name} {version}" for name, version in versions.items())
    with held_warnings() as raised, np.errstate(all="ignore"):
        results = Results(fit, options, origin)
        first, reasons, drawing = summary(results), doubts(results), Drawing(results)
        middle = []
        if for_people:
            middle = [means(results, drawing), further(results), covariance(results, drawing)]
            middle += [checks(results, drawing), appendix(results, drawing, used)]
            if len(results.responses) > 3:  # so that on paper, too, many read like few
                moved = [*_take_folded(middle[0]), *_take_folded(middle[2])]
                middle[-1].parts.insert(0, Section("Each response", tables=moved, folded=True))
        last = [methods(results), reproduction(fit, options, origin)]
        kept = None
        if for_programs:
            kept = [*record(results, used), Section("Summary", [*first.text, *first.points])]
            kept += [Section("Doubts", reasons), last[0], Section("Reproduce", [last[1].code])]
    failure = [f"The fit did not converge. {fit._failure}"] * (not fit.converged)
    warnings = list(dict.fromkeys([*failure, *origin.warnings, *raised]))
    if not fit.converged:
        first.text.append("As the fit did not converge, no findings, means or variances are given.")
    names = fit._responses()
    subject = ", ".join(names) if len(names) <= 4 else f"{len(names)} responses"
    return Document(
        str(options.title or f"Analysis of {subject}"),
        warnings,
        list(_said_once([first, *middle, *last], {*warnings, *fit._estimates.warnings})),
        {
            "converged": fit.converged,
            "rows_used": fit.nobs,
            "rows_dropped": fit.n_dropped,
            "responses": names,
            "versions": versions,
        },
        reasons,
        kept and list(filter(None, kept)),
    )


def _take_folded(section: Section) -> Iterator[Table | Grid]:
    folded = [each for each in section.tables if isinstance(each, Grid) and each.folded]
    if len(folded) < len(section.tables):
        section.tables = [each for each in section.tables if not any(each is f for f in folded)]
        yield from (replace(each, folded=False) for each in folded)
    for part in section.parts:
        yield from _take_folded(part)


def _said_once(sections: Sequence[Section], said: set[str]) -> Iterator[Section]:
    """Without the notes and the reasons that were given before, and what that leaves empty."""

    def new(texts: Sequence[str]) -> list[str]:
        kept = []
        for text in texts:
            gist = text.partition(": ")[2] if text.startswith("No ") and ": " in text else text
            if gist not in said and f"WARNING: {gist}" not in said:
                kept.append(text)
            if text in kept and not text.startswith("No "):
                # After a note of the same kind that says otherwise, the earlier one is news again.
                said.difference_update([each for each in said if each[:12] == gist[:12]])
            said.add(gist)
        return kept

    for section in sections:
        text = new(section.text)
        tables = [
            replace(t, notes=new(t.notes)) if isinstance(t, Grid) else t for t in section.tables
        ]
        parts = list(_said_once(section.parts, said))
        if shown := replace(section, text=text, tables=tables, parts=parts):
            yield shown
