"""Formulas that are valid R, but that a user of R or another package rarely means as R does."""

from collections.abc import Iterable, Iterator

import numpy as np

from pymcglm._errors import listing
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import expand
from pymcglm.design.syntax import Call, Constant, Name, Node, deparse, is_call, names_in, walk
from pymcglm.design.values import as_factor, is_missing

_TERM_OPERATORS = "+", "-", "*", "/", ":", "^", "%in%", "("
_COMPARISONS = "==", "!=", "<", ">", "<=", ">="


def summands(node: Node) -> list[Node]:
    """The parts of a plain sum that read columns."""
    if isinstance(node, Call) and is_call(node, "+"):
        return [part for arg in node.args for part in summands(arg)]
    return [node] if names_in(node) else []


def in_response(node: Node) -> Iterator[str]:
    """statsmodels and pyfixest read y1 + y2 as two responses."""
    if is_call(node, "|"):
        yield f"The response '{deparse(node)}' is a logical 'or'. To keep that, put it inside I()."
    if len(parts := summands(node)) > 1:
        yield (
            f"The response '{deparse(node)}' is one sum, as in R. For several responses, write "
            f"cbind({', '.join(map(deparse, parts))}). For the sum, write I({deparse(node)})."
        )


def in_terms(right: Node, columns: Iterable[object] = ()) -> Iterator[str]:
    """Arithmetic among the terms, which adds nothing to the model."""
    columns = list(columns) if "." in names_in(right) else []

    def terms_of(node: Node) -> set[frozenset[Node]]:
        own = expand(node, columns)
        return {frozenset(own.variables[v] for v in term) for term in own.terms}

    pending = [right]
    while pending:
        node = pending.pop()
        if not isinstance(node, Call):
            continue
        if not is_call(node, *_TERM_OPERATORS):
            if is_call(node, *_COMPARISONS, "&") and any(len(summands(a)) > 1 for a in node.args):
                yield f"All of '{deparse(node)}' is one condition. Put a condition inside I()."
            continue
        pending += node.args
        if is_call(node, "+", "("):
            continue
        first, second = node.args if len(node.args) == 2 else (Constant(1.0, "1"), *node.args)
        if is_call(node, "-"):
            idle = bool(names_in(second)) and not terms_of(first) & terms_of(second)
        elif is_call(node, "^"):
            idle = len(terms_of(first)) < 2
        else:
            idle = first == second or not terms_of(first)
        if idle:
            shown = f"... - {deparse(second)}" if is_call(node, "-") else deparse(node)
            yield (
                f"In a formula, as in R, '{node.function}' combines terms and is not arithmetic, "
                f"so it changes nothing in '{shown}'. For arithmetic, write I({shown})."
            )


def in_expressions(nodes: Iterable[Node], evaluator: Evaluator) -> Iterator[str]:
    calls = (part for node in nodes for part in walk(node) if isinstance(part, Call))
    for call in dict.fromkeys(calls):
        if is_call(call, *_COMPARISONS) and is_call(call.args[0], *_COMPARISONS):
            yield f"'{deparse(call)}' does not chain as in Python. Join two comparisons with &."
        if is_call(call, "factor", "ordered") and call.function not in evaluator.functions:
            yield from _misspelt_levels(call, evaluator)


def _misspelt_levels(call: Call, evaluator: Evaluator) -> Iterator[str]:
    """Listing some levels is a way to drop the others; a level that never occurs is a slip."""
    if not call.args or not any(isinstance(part, Name) for part in walk(call.args[0])):
        return
    made, given = as_factor(evaluator.value(call)), as_factor(evaluator.value(call.args[0]))
    lost = is_missing(made) & ~is_missing(given)
    absent = [level for level in made.levels if level not in made.used_levels()]
    if lost.any() and absent:
        dropped = [given.levels[code] for code in np.unique(given.codes[lost])]
        yield (
            f"In '{deparse(call)}', no row has the level {listing(absent)}, and the rows with "
            f"{listing(dropped)} are dropped. Check the spelling of the levels."
        )
