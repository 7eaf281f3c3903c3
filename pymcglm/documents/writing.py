"""Write a report, so that a failure leaves the one before it whole."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from pymcglm._errors import InputError
from pymcglm._files import replace_file
from pymcglm.documents import formats
from pymcglm.documents.content import Options, build
from pymcglm.documents.document import Document

_WITH_PLOTS = (".html", ".htm", ".md", ".tex")


def check_destination(path: str | os.PathLike[str]) -> Path:
    target = Path(path).expanduser()
    if target.suffix.lower() not in (*_WITH_PLOTS, ".json"):
        raise InputError(f"Cannot write {target}: its name must end in .html, .md, .tex or .json.")
    if not target.parent.is_dir():
        raise InputError(f"Cannot write {target}: there is no folder {target.parent}.")
    return target


def write_report(
    fit: Any,
    paths: Sequence[str | os.PathLike[str] | None],
    options: Options,
    warnings: Sequence[str] = (),
) -> Document:
    """A path of None is the terminal."""
    targets = [check_destination(path) for path in paths if path is not None]
    if not any(target.suffix.lower() in _WITH_PLOTS for target in targets):
        options = replace(options, plots=False)
    document = build(fit, options, warnings)
    for target in targets:
        _write(document, target)
    if None in paths:
        print(formats.to_text(document), end="")
    return document


def _write(document: Document, target: Path) -> None:
    suffix = target.suffix.lower()
    # LaTeX cannot take every character in a file's name.
    attachments = formats.Attachments(re.sub(r"[^\w-]", "-", target.name) + "-plots")
    if suffix in (".md", ".tex"):
        text = (formats.to_markdown if suffix == ".md" else formats.to_latex)(document, attachments)
    else:
        text = formats.to_json(document) if suffix == ".json" else formats.to_html(document)
    folder = target.parent / attachments.folder
    try:
        for name, content in attachments.files.items():
            folder.mkdir(exist_ok=True)
            replace_file(folder / name, content)
        replace_file(target, text.encode("utf-8", "replace"))
        for old in folder.glob(f"plot-{'[0-9a-f]' * 12}.png"):
            if old.name not in attachments.files:
                old.unlink()
    except OSError as error:
        raise InputError(f"Cannot write {target}: {error.strerror}.") from None
