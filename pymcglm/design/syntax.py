"""R expressions as trees. Text is parsed here and is never run as Python."""

import functools
import re
from collections.abc import Iterator
from dataclasses import dataclass

from pymcglm._errors import InputError

MAX_LENGTH = 20_000
MAX_NESTING = 50
MAX_CHAIN = 200


@dataclass(frozen=True)
class Name:
    name: str


@dataclass(frozen=True)
class Constant:
    """A number, a string, TRUE or FALSE; NA is a NaN and NULL is None."""

    value: float | str | bool | None
    text: str


@dataclass(frozen=True)
class Call:
    """A function call, an operator or a parenthesis: all three are calls, as in R."""

    function: str
    args: tuple["Node", ...]
    keywords: tuple[tuple[str, "Node"], ...] = ()


Node = Name | Constant | Call

_INFIX = {
    "~": 1,
    **dict.fromkeys(["|", "||"], 2),
    **dict.fromkeys(["&"], 3),
    **dict.fromkeys(["==", "!=", "<", ">", "<=", ">="], 5),
    **dict.fromkeys(["+", "-"], 6),
    **dict.fromkeys(["*", "/"], 7),
    **dict.fromkeys(["%in%", "%%", "%/%"], 8),
    ":": 9,
    "^": 11,
}
_PREFIX = {"~": 1, "!": 4, "+": 10, "-": 10}
_UNSPACED = {"/", ":", "^", "%%", "%/%"}
_WORDS: dict[str, float | bool | None] = {
    "TRUE": True,
    "FALSE": False,
    "True": True,
    "False": False,
    "NA": float("nan"),
    "Inf": float("inf"),
    "NULL": None,
}
_PLAIN_NAME = r"(?:[^\W\d]|\.(?!\d))[\w.]*"
_is_plain = re.compile(_PLAIN_NAME).fullmatch
_TOKEN = re.compile(
    rf"""\s*(?:
    (?P<number>(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?L?)
    |(?P<name>{_PLAIN_NAME})
    |`(?P<quoted>(?:[^`\\]|\\.)+)`
    |(?P<string>"(?:[^"\\]|\\.)*"|'(?:[^'\\]|\\.)*')
    |(?P<symbol>%in%|%%|%/%|\*\*|\|\||[=!<>]=|[-+*/^:~|&!<>(),=])
    )""",
    re.VERBOSE,
)
# Signs of a formula written for another package, and how we write it.
_FOREIGN = {
    r"\w\$\w|\w\[+['\"]": "Name each column alone, as in 'y ~ x'; the table is the next argument.",
    r"&&|\b(and|or|not)\b": "Write 'and', 'or' and 'not' as &, | and !.",
    r"\w::\w": "Leave the package's name out: ns(x, 3).",
    r"[=,(]\s*\[": "Write a list as c(1, 2, 3).",
    r"\{.*\}": "Put arithmetic inside I().",
    r"//|\s%\s": "Write a whole quotient as %/%, and a remainder as %%.",
}


def parse(text: str, terms: bool = False) -> Node:
    """Parse an R expression or formula; with `terms`, a right-hand side that may lack its '~'."""
    if not isinstance(text, str):
        raise InputError(f"Expected a formula or a column name as text, not {type(text).__name__}.")
    if len(text) > MAX_LENGTH:
        raise InputError(f"The formula has {len(text):,} characters; the limit is {MAX_LENGTH:,}.")
    return _parsed(text.strip(), terms)


@functools.lru_cache(maxsize=256)  # a fit reads each formula several times
def _parsed(text: str, terms: bool) -> Node:
    node = _Parser(text).whole()
    _check_chains(node, terms or is_call(node, "~"))
    return node


def _check_chains(node: Node, terms: bool) -> None:
    """a + b + c nests too. Only a formula's own sum of terms is walked without recursion."""
    pending = [(node, 0, terms)]
    while pending:
        current, depth, among_terms = pending.pop()
        if depth > MAX_CHAIN:
            raise InputError(
                f"The formula chains more than {MAX_CHAIN} operations in one expression. Compute "
                "it as a column."
            )
        if isinstance(current, Call):
            among_terms &= is_call(current, "~", "+", "-", "(", "*", ":", "^")
            depth += not (among_terms and is_call(current, "+", "-"))
            args = [*current.args, *(value for _, value in current.keywords)]
            response = len(args) == 2 and current.function == "~"
            pending += [(a, depth, among_terms and not (response and a is args[0])) for a in args]


class _Parser:
    def __init__(self, text: str) -> None:
        self.text = text
        self.tokens: list[tuple[str, str]] = []
        position = 0
        while position < len(text):
            match = _TOKEN.match(text, position)
            if match is None or match.lastgroup is None:
                raise self.error(f"{text[position:].lstrip()[0]!r} is not allowed there")
            value = match[match.lastgroup]
            self.tokens.append((match.lastgroup, "^" if value == "**" else value))
            position = match.end()
        self.tokens += [("end", "")] * 2
        self.position = 0

    def error(self, cause: str) -> InputError:
        shown = self.text if len(self.text) < 200 else self.text[:200] + "..."
        advice = next(
            (advice for sign, advice in _FOREIGN.items() if re.search(sign, self.text)),
            "Write it as in R, with backticks around a column name that holds spaces or symbols: "
            "`dose (mg)`.",
        )
        return InputError(f"Cannot read {shown!r}: {cause}. {advice}")

    def unexpected(self) -> InputError:
        kind, value = self.tokens[self.position]
        return self.error("it ends too early" if kind == "end" else f"{value!r} is unexpected")

    def accept(self, symbol: str) -> bool:
        found = self.tokens[self.position] == ("symbol", symbol)
        self.position += found
        return found

    def expect(self, symbol: str) -> None:
        if not self.accept(symbol):
            raise self.unexpected()

    def whole(self) -> Node:
        node = self.expression(0, 0)
        if self.tokens[self.position][0] != "end":
            raise self.unexpected()
        return node

    def expression(self, floor: int, depth: int) -> Node:
        if depth > MAX_NESTING:
            raise InputError(f"The formula is nested more than {MAX_NESTING} levels deep.")
        left = self.operand(depth + 1)
        while True:
            kind, symbol = self.tokens[self.position]
            if kind != "symbol" or _INFIX.get(symbol, 0) <= floor:
                return left
            self.position += 1
            right = self.expression(_INFIX[symbol] - (symbol == "^"), depth + 1)
            left = Call(symbol, (left, right))

    def operand(self, depth: int) -> Node:
        kind, value = self.tokens[self.position]
        if kind == "end" or (kind == "symbol" and value != "(" and value not in _PREFIX):
            raise self.unexpected()
        self.position += 1
        if kind == "number":
            number = float(value.rstrip("L"))
            return Constant(number, format_number(number) + "L" * value.endswith("L"))
        if kind == "string":
            return text_constant(_unescape(value[1:-1]))
        if kind == "quoted":
            return Name(_unescape(value))
        if kind == "name":
            if self.accept("("):
                return self.call(value, depth)
            return Constant(_WORDS[value], value) if value in _WORDS else Name(value)
        if value == "(":
            inner = self.expression(0, depth)
            self.expect(")")
            return Call("(", (inner,))
        return Call(value, (self.expression(_PREFIX[value], depth),))

    def call(self, function: str, depth: int) -> Call:
        args: list[Node] = []
        keywords: list[tuple[str, Node]] = []
        while not self.accept(")"):
            if args or keywords:
                self.expect(",")
            (kind, value), following = self.tokens[self.position : self.position + 2]
            if kind == "name" and following == ("symbol", "="):
                self.position += 2
                keywords.append((value, self.expression(0, depth)))
            else:
                args.append(self.expression(0, depth))
        return Call(function, tuple(args), tuple(keywords))


def text_constant(text: str) -> Constant:
    return Constant(text, _quote(text, '"'))


def _unescape(text: str) -> str:
    return re.sub(r"\\(.)", r"\1", text)


def _quote(text: str, mark: str) -> str:
    return mark + text.replace("\\", "\\\\").replace(mark, "\\" + mark) + mark


def format_number(number: float) -> str:
    """Write a number as R does: 15 digits, and scientific only where that is shorter."""
    if number in (float("inf"), float("-inf")):
        return "Inf" if number > 0 else "-Inf"
    mantissa, exponent = f"{number + 0.0:.14e}".split("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    decimals = len(mantissa.partition(".")[2]) - int(exponent)
    fixed, scientific = f"{number + 0.0:.{max(decimals, 0)}f}", f"{mantissa}e{exponent}"
    return fixed if len(fixed) <= len(scientific) else scientific


def deparse(node: Node) -> str:
    """Write a tree as R prints it, which is how terms and columns get their names."""
    if isinstance(node, Name):
        plain = _is_plain(node.name) and node.name not in _WORDS
        return node.name if plain else _quote(node.name, "`")
    if isinstance(node, Constant):
        return node.text
    tail = ""
    while isinstance(node, Call) and is_call(node, "+", "-") and len(node.args) == 2:
        tail, node = f" {node.function} {deparse(node.args[1])}{tail}", node.args[0]
    if tail or not isinstance(node, Call):
        return deparse(node) + tail
    args = [deparse(arg) for arg in node.args]
    if node.function == "(":
        return f"({args[0]})"
    if node.function in _INFIX and len(args) == 2:
        return (node.function if node.function in _UNSPACED else f" {node.function} ").join(args)
    if node.function in _PREFIX:
        return node.function + args[0]
    args += [f"{keyword} = {deparse(value)}" for keyword, value in node.keywords]
    return f"{node.function}({', '.join(args)})"


def walk(node: Node) -> Iterator[Node]:
    """Every node of a tree, from left to right."""
    pending = [node]
    while pending:
        current = pending.pop()
        yield current
        if isinstance(current, Call):
            pending += reversed([*current.args, *(value for _, value in current.keywords)])


def names_in(node: Node, values_only: bool = False) -> list[str]:
    """With `values_only`, leave out the name of the contrast in C(f, contr.sum)."""
    parts = list(walk(node))
    calls = [part for part in parts if isinstance(part, Call) and part.function == "C"]
    labels = [arg for call in calls for arg in (*call.args[1:], *dict(call.keywords).values())]
    names = (p.name for p in parts if isinstance(p, Name) and not (values_only and p in labels))
    return list(dict.fromkeys(names))


def is_call(node: Node, *functions: str) -> bool:
    return isinstance(node, Call) and node.function in functions


def is_operator(call: Call) -> bool:
    return call.function in (*_INFIX, *_PREFIX, "(")
