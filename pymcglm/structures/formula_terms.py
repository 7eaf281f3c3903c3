"""Take the structure out of a formula: lme4's (x | id), and mmrm's us(visit | id) and its kin."""

import functools
import operator
from collections.abc import Iterator

from pymcglm._errors import InputError
from pymcglm.design.formula import expand
from pymcglm.design.syntax import Call, Node, deparse, is_call, is_operator, parse, walk
from pymcglm.structures.base import Structure
from pymcglm.structures.fading import AR1
from pymcglm.structures.grouped import Identity, RandomEffects
from pymcglm.structures.visits import Visits

_RESIDUAL = ("us", "ar1", "ar1h", "cs", "csh", "toep", "toeph")


def lift_structure(formula: str, given: Structure | None) -> tuple[str, Structure | None]:
    """The formula of the mean alone, and the given structure with the formula's terms added."""
    whole = parse(formula) if "|" in formula else None
    if not isinstance(whole, Call) or whole.function != "~" or len(whole.args) != 2:
        return formula, given
    kept: list[tuple[str, Node]] = []
    lifted: list[Structure] = []
    for sign, node in reversed(list(_signed_terms(whole.args[1]))):
        if sign == "+" and (term := _structure_of(node)) is not None:
            lifted.append(term)
        else:
            kept.append((sign, node))
    if not lifted:
        return formula, given
    if len(residual := [term for term in lifted if not isinstance(term, RandomEffects)]) > 1:
        raise InputError(f"{formula!r} has {len(residual)} residual covariances. Keep one.")
    terms = [*(given._summands() if given else ())]
    terms += [term for term in lifted if repr(term) not in map(repr, terms)]
    if all(isinstance(term, RandomEffects) for term in terms):
        terms.insert(0, Identity())
    right = " ".join(f"{sign} {deparse(node)}" for sign, node in kept).removeprefix("+ ")
    return f"{deparse(whole.args[0])} ~ {right or 1}", functools.reduce(operator.add, terms)


def _signed_terms(node: Node) -> Iterator[tuple[str, Node]]:
    """From the last to the first."""
    while isinstance(node, Call) and is_call(node, "+", "-") and len(node.args) == 2:
        yield node.function, node.args[1]
        node = node.args[0]
    yield "+", node


def _structure_of(node: Node) -> Structure | None:
    if not isinstance(node, Call) or len(node.args) != 1 or node.keywords:
        return None
    bar = node.args[0]
    if node.function == "(" and is_call(bar, "(", *_RESIDUAL):
        return _structure_of(bar)
    if not isinstance(bar, Call) or not is_call(bar, "|", "||"):
        return None
    if node.function == "(":
        return _random_effects(*bar.args, correlated=bar.function == "|")
    return _residual(node, *bar.args) if node.function in _RESIDUAL else None


def _random_effects(left: Node, group: Node, *, correlated: bool) -> RandomEffects:
    effects = expand(left)
    if effects.offsets:
        raise InputError("A structure's formula cannot have an offset().")
    labels = [":".join(deparse(effects.variables[v]) for v in term) for term in effects.terms]
    if not labels and not effects.intercept:
        raise InputError(
            f"({deparse(left)} | {deparse(group)}) has no effect. Write 1, or a slope."
        )
    return RandomEffects(deparse(group), " + ".join(labels) or None, effects.intercept, correlated)


def _residual(call: Call, time: Node, group: Node) -> Structure:
    if is_call(call.args[0], "||") or (isinstance(time, Call) and is_operator(time)):
        raise InputError(
            f"Write {call.function}(visit | id), with one column of occasions, not "
            f"'{deparse(call)}'. It is the residuals' covariance, as in mmrm. For glmmTMB's random "
            "effect beside an independent error, add structure=Identity() too."
        )
    if any(is_call(part, "/") for part in walk(group) if not is_call(group, "I")):
        raise InputError(
            f"'{deparse(call)}' asks mmrm for a covariance in each arm, which is not available. "
            "Write one group, as in (visit | id) or (visit | site:id). A robust covariance, from "
            "with_cov('cr2'), allows for arms that differ."
        )
    if call.function == "ar1":
        return AR1(deparse(group), deparse(time))
    return Visits(call.function, deparse(time), deparse(group))
