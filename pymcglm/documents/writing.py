"""Write a report, so that a failure leaves the one before it whole."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pymcglm._errors import InputError
from pymcglm._files import replace_file
from pymcglm.documents import formats, webpage
from pymcglm.documents.content import build
from pymcglm.documents.document import Document
from pymcglm.documents.results.options import Options, Origin

_WITH_PLOTS = (".html", ".htm", ".docx", ".md", ".tex")


def check_destination(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser()
    if target.suffix.lower() not in (*_WITH_PLOTS, ".json"):
        raise InputError(
            f"Cannot write {target}: its name must end in .html, .docx, .md, .tex or .json."
        )
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
    return target


def write_report(
    fit: Any,
    paths: Sequence[str | os.PathLike[str] | None],
    options: Options,
    origin: Origin | None = None,
) -> Document:
    """A path of None is the terminal. It gets only the summary, if a file holds the rest."""
    targets = [check_destination(path) for path in paths if path is not None]
    read = [target for target in targets if target.suffix.lower() in _WITH_PLOTS]
    options = options if read else replace(options, plots=False)
    document = build(
        fit, options, origin or Origin(), bool(read) or None in paths, len(read) < len(targets)
    )
    for target in targets:
        _write(document, target)
    if None in paths:
        shown = replace(document, sections=document.sections[: 1 if read else None])
        print(formats.to_text(shown), end="")
    return document


def _content(document: Document, suffix: str, attachments: formats.Attachments) -> bytes:
    if suffix == ".docx":
        from pymcglm.documents.word import to_word

        return to_word(document)
    if suffix in (".md", ".tex"):
        text = (formats.to_markdown if suffix == ".md" else formats.to_latex)(document, attachments)
    else:
        text = formats.to_json(document) if suffix == ".json" else webpage.to_html(document)
    return text.encode("utf-8", "replace")


def _write(document: Document, target: Path) -> None:
    # LaTeX cannot take every character in a file's name.
    attachments = formats.Attachments(re.sub(r"[^\w-]", "-", target.name) + "-plots")
    report = _content(document, target.suffix.lower(), attachments)
    folder = target.parent / attachments.folder
    try:
        for name, content in attachments.files.items():
            folder.mkdir(exist_ok=True)
            replace_file(folder / name, content)
        replace_file(target, report)
        for old in folder.glob(f"plot-{'[0-9a-f]' * 12}.png"):
            if old.name not in attachments.files:
                old.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
