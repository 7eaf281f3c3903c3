"""Run the Python blocks of a Markdown page, as a notebook would."""

import ast
import contextlib
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from matplotlib.figure import Figure

from pymcglm.plots._canvas import offscreen
from pymcglm.rcompat.bridge import MissingR

FOLDER = Path(__file__).parent
_BLOCK = re.compile(
    r"```python\n(?P<code>(?s:.*?))```\n(?P<shown>\n```text\n(?P<output>(?s:.*?))```\n)?"
    r"(?:\n!\[.*\]\((?P<figure>.+)\)\n)?"
)


@dataclass(frozen=True)
class Block:
    match: re.Match[str]
    output: str
    figure: Figure | None


def run_page(text: str, with_r: bool) -> Iterator[Block]:
    """Without R, a block that calls crosscheck is passed over."""
    scope: dict[str, Any] = {}
    for match in _BLOCK.finditer(text):
        if "crosscheck(" in match["code"] and not with_r:
            continue
        tree, printed = ast.parse(match["code"]), io.StringIO()
        last = tree.body.pop() if isinstance(tree.body[-1], ast.Expr) else None
        with contextlib.redirect_stdout(printed), offscreen():
            exec(compile(tree, "<page>", "exec"), scope)
            value = last and eval(compile(ast.Expression(last.value), "<page>", "eval"), scope)
            if value is not None and not isinstance(value, Figure):
                print(value)
        yield Block(match, printed.getvalue(), value if isinstance(value, Figure) else None)


def refresh(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    try:
        blocks = list(run_page(text, with_r=True))
    except MissingR as error:
        print(f"{page.name}: the cross-check keeps its saved output. {error}")
        blocks = list(run_page(text, with_r=False))
    for block in reversed(blocks):
        match, shown = block.match, f"\n```text\n{block.output}```\n" * bool(block.output)
        start = match.end("code") + len("```\n")
        text = text[:start] + shown + text[max(match.end("shown"), start) :]
        if block.figure:
            block.figure.savefig(page.parent / match["figure"], dpi=90, metadata={"Software": None})
    page.write_text(text, encoding="utf-8")
