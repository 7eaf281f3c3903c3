"""Expand a formula into responses, terms and offsets, as R's terms() does."""

from collections.abc import Iterable
from dataclasses import dataclass

from pymcglm._errors import InputError
from pymcglm.design.formulaic_bridge import Terms, combine_terms
from pymcglm.design.spellings import bar_advice
from pymcglm.design.syntax import Call, Constant, Name, Node, deparse, is_call, names_in, parse

MAX_TERMS = 5_000


@dataclass(frozen=True)
class Predictor:
    """A right-hand side. A term lists positions in `variables`."""

    variables: tuple[Node, ...]
    terms: tuple[tuple[int, ...], ...]
    intercept: bool
    offsets: tuple[Node, ...]


def split_formula(text: str) -> tuple[list[Node], Node]:
    """The responses (several, for cbind) and the right-hand side of 'y ~ x'."""
    node = parse(text)
    if not isinstance(node, Call) or node.function != "~" or len(node.args) != 2:
        raise InputError(f"The formula {text!r} needs a response and a '~', as in 'y ~ x'.")
    left, right = node.args
    if isinstance(left, Call) and left.function == "cbind":
        if left.keywords or not left.args:
            raise InputError(f"cbind() in {text!r} takes the responses alone: cbind(y1, y2).")
        return list(left.args), right
    return [left], right


def right_side(text: str) -> Node:
    """Parse '~ x' or 'x'."""
    node = parse(text, terms=True)
    if isinstance(node, Call) and node.function == "~":
        if len(node.args) == 2:
            raise InputError(f"The formula {text!r} must have no response, as in '~ x'.")
        return node.args[0]
    return node


def expand(
    right: Node, columns: Iterable[object] = (), responses: Iterable[Node] = ()
) -> Predictor:
    """Expand a right-hand side. '.' stands for the columns that no response uses."""
    taken = {name for response in responses for name in names_in(response)}
    expander = _Expander([name for name in columns if isinstance(name, str) and name not in taken])
    terms = sorted(expander.terms(right, True), key=len)
    used = sorted(set().union(*terms))
    nodes = list(expander.variables.values())
    return Predictor(
        variables=tuple(nodes[number] for number in used),
        terms=tuple(tuple(sorted(used.index(number) for number in term)) for term in terms),
        intercept=expander.intercept,
        offsets=tuple(expander.offsets.values()),
    )


class _Expander:
    def __init__(self, dot: list[str]) -> None:
        self.dot = dot
        self.variables: dict[str, Node] = {}
        self.offsets: dict[str, Node] = {}
        self.intercept = True

    def variable(self, node: Node) -> frozenset[int]:
        label = deparse(node)
        self.variables.setdefault(label, node)
        return frozenset([list(self.variables).index(label)])

    def terms(self, node: Node, adding: bool) -> Terms:
        if isinstance(node, Constant):
            if node.value not in (0, 1):
                raise InputError(
                    f"{node.text} cannot be a term of a formula. Put arithmetic inside I(), and a "
                    "column name in backticks rather than quotes."
                )
            self.intercept = bool(node.value) == adding
            return []
        if node == Name("."):
            return [self.variable(Name(name)) for name in self.dot]
        if isinstance(node, Name):
            return [self.variable(node)]
        match node.function, node.args:
            case "(", (inner,):
                return self.terms(inner, adding)
            case "+" | "-", _:
                return self.sum(node, adding)
            case "*" | "/" | ":" | "%in%", (left, right):
                if is_call(left, "offset") or is_call(right, "offset"):
                    raise InputError(
                        f"offset() cannot be part of '{deparse(node)}'. Add it with +."
                    )
                return _product(node.function, self.terms(left, adding), self.terms(right, adding))
            case "^", (base, exponent):
                return _power(self.terms(base, adding), exponent)
            case "offset", (inner,):
                if not adding:
                    raise InputError("An offset cannot be subtracted. Write offset(-x) instead.")
                self.offsets[deparse(inner)] = inner
                return []
            case "|" | "||", (left, group):
                advice = bar_advice(left, group, in_formula=True)
                raise InputError(f"'{deparse(node)}' is not a term of the mean. {advice}")
            case "~", _:
                raise InputError("A formula can have only one '~'.")
        return [self.variable(node)]

    def sum(self, node: Node, adding: bool) -> Terms:
        # A loop, because a sum of many terms is a tree too deep for recursion.
        parts: list[tuple[str, Node]] = []
        while isinstance(node, Call) and node.function in ("+", "-") and len(node.args) == 2:
            parts.append((node.function, node.args[1]))
            node = node.args[0]
        if isinstance(node, Call) and node.function in ("+", "-"):
            parts.append((node.function, node.args[0]))
        else:
            parts.append(("+", node))
        total: Terms = []
        for symbol, part in reversed(parts):
            terms = self.terms(part, adding == (symbol == "+"))
            total = total + terms if symbol == "+" else combine_terms("-", total, terms)
            _check_size(len(total))
        return list(dict.fromkeys(total))


def _product(symbol: str, left: Terms, right: Terms) -> Terms:
    if not left:
        return []
    _check_size(len(left) * len(right) // 4)
    if symbol == "%in%":
        return combine_terms(":", left, [frozenset().union(*right)])
    terms = combine_terms(symbol, left, right)
    _check_size(len(terms))
    return terms


def _power(base: Terms, exponent: Node) -> Terms:
    degree = exponent.value if isinstance(exponent, Constant) else None
    if not isinstance(degree, float) or degree % 1 or degree < 1:
        raise InputError(
            f"In a formula, ^ crosses terms and needs a whole number, not {deparse(exponent)}. "
            "For a power, write I(x^0.5)."
        )
    terms = base
    for _ in range(int(min(degree, len(base))) - 1):
        terms = _product(":", base, terms)
    return terms


def _check_size(count: int) -> None:
    if count > MAX_TERMS:
        raise InputError(f"The formula expands to more than {MAX_TERMS:,} terms. Simplify it.")
