"""From the scale of the linear predictor back to that of the data: the link, then the formula's
own transformation of the response, as in log(y + 1)."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._arrays import Floats
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Call, Name, Node, deparse, parse, walk
from pymcglm.design.values import as_numbers
from pymcglm.inference.estimates import MeanModel

Map = Callable[[Floats], Floats]


@dataclass(frozen=True)
class _Inverse:
    """It undoes one step of an expression, whose values lie between the bounds."""

    value: Map
    slope: Map
    lower: float = -np.inf
    upper: float = np.inf
    ratio: tuple[str, float] | None = None  # what exp(multiple * difference) is, and the multiple
    multiple: float | None = None  # if the step is linear: its inverse's slope
    pole: bool = False  # at zero


def _exponential(base: float) -> _Inverse:
    rate = float(np.log(base))
    return _Inverse(
        lambda x: np.exp(rate * x), lambda x: rate * np.exp(rate * x), ratio=("ratios", rate)
    )


def _linear(shift: float, multiple: float) -> _Inverse:
    return _Inverse(lambda x: shift + multiple * x, lambda x: multiple + 0 * x, multiple=multiple)


def _power(power: float) -> _Inverse:
    lower = -np.inf if power == -1 else 0.0
    return _Inverse(lambda x: x**power, lambda x: power * x ** (power - 1), lower, pole=power == -1)


_FUNCTIONS = {
    "log": _exponential(np.e),
    "log2": _exponential(2),
    "log10": _exponential(10),
    "sqrt": _power(2),
    "asin": _Inverse(np.sin, np.cos, -np.pi / 2, np.pi / 2),
    "asinh": _Inverse(np.sinh, np.cosh),
    "atanh": _Inverse(np.tanh, lambda x: np.cosh(x) ** -2),
    "qnorm": _Inverse(special.ndtr, lambda x: np.exp(-(x**2) / 2) / np.sqrt(2 * np.pi)),
    "qlogis": _Inverse(
        special.expit, lambda x: special.expit(x) * special.expit(-x), ratio=("odds ratios", 1.0)
    ),
}
_RATIOS_OF_LINKS = {"log": "ratios", "power 0": "ratios", "logit": "odds ratios"}


@dataclass(frozen=True)
class Transformation:
    """The steps of a response's expression, from the outside in, each with its argument."""

    steps: list[tuple[_Inverse, Node]]
    remains: bool  # a function is left that has no inverse here

    @property
    def original(self) -> str:
        return _plain(self.steps[-1][1])

    def undone(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Estimates, their errors by the delta method, and the ends of their intervals."""
        columns = ["estimate", "conf_low", "conf_high"]
        values, errors = frame[columns].to_numpy().T, frame["std_error"].to_numpy()
        with np.errstate(all="ignore"):
            for step, _ in self.steps:
                values = values.clip(step.lower, step.upper)
                if step.pole:  # an interval stops at the end of its estimate's branch
                    values = np.where(values * values[0] < 0, np.copysign(0, values[0]), values)
                errors, values = errors * np.abs(step.slope(values[0])), step.value(values)
                values[1:] = np.sort(values[1:], axis=0)
        return frame.assign(**dict(zip(columns, values, strict=True)), std_error=errors)


def _plain(node: Node) -> str:
    return node.name if isinstance(node, Name) else deparse(node)


def transformation(mean: MeanModel, evaluator: Evaluator) -> Transformation:
    return transformation_of(mean.response, evaluator)


def transformation_of(response: str, evaluator: Evaluator) -> Transformation:
    """A response that is only rescaled, such as y / 1000, stays in those units."""
    node, steps = evaluator.node(response), []
    while found := _outer_step(node := _bare(node), evaluator):
        steps.append((found[0], _bare(found[1])))
        node = found[1]
    curved = [place for place, (step, _) in enumerate(steps) if step.multiple is None]
    kept = curved[-1] + 1 if curved else 0
    while 0 < kept < len(steps) and steps[kept][0].multiple == 1:
        kept += 1
    calls = (part.function for part in walk(node) if isinstance(part, Call))
    return Transformation(steps[:kept], any(name[0].isalpha() or name == "^" for name in calls))


def _bare(node: Node) -> Node:
    while isinstance(node, Call) and node.function in ("(", "I") and len(node.args) == 1:
        node = node.args[0]
    return node


def _outer_step(node: Node, evaluator: Evaluator) -> tuple[_Inverse, Node] | None:
    if not isinstance(node, Call) or node.function in evaluator.functions:
        return None
    name, args = node.function, [*node.args, *(value for _, value in node.keywords)]
    varying = [arg for arg in args if evaluator.columns(arg)]
    if len(varying) != 1 or len(args) > 2:
        return None
    inner = varying[0]
    if len(args) == 1:
        if name == "log1p":
            return _FUNCTIONS["log"], Call("+", (inner, parse("1")))
        step = _linear(0, -1) if name == "-" else _FUNCTIONS.get(name)
        return None if step is None else (step, inner)
    first = args[0] is inner
    constant = evaluator.on(pd.DataFrame(index=[0]))
    if name not in ("log", "+", "-", "*", "/", "^") or _is_list(args[first]):
        return None
    step = _with_constant(name, float(as_numbers(constant.value(args[first]))[0]), first)
    return None if step is None else (step, inner)


def _is_list(node: Node) -> bool:
    return any(isinstance(n, Call) and n.function in ("c", ":", "seq", "rep") for n in walk(node))


def _with_constant(name: str, c: float, first: bool) -> _Inverse | None:
    """The inverse of `y name c`, or of `c name y` if y is not `first`."""
    if name in "+-":
        return _linear(-c, 1) if name == "+" else _linear(c, 1 if first else -1)
    if name == "*" or (name == "/" and first):
        return _linear(0, 1 / c if name == "*" else c)
    if name == "/":
        return replace(_power(-1), value=lambda x: c / x, slope=lambda x: -c / x**2)
    if name == "log" and first:
        return _exponential(c)
    # A whole power may have lost the sign.
    return _power(1 / c) if name == "^" and first and (c % 1 or c == -1) else None


@dataclass(frozen=True)
class Comparing:
    """What a comparison on the response scale is. A ratio is exp(multiple * difference)."""

    kind: str
    multiple: float | None = None
    remark: str = ""

    @property
    def sign(self) -> str:
        return "-" if self.multiple is None else "/"

    def shown(self, frame: pd.DataFrame) -> pd.DataFrame:
        if self.multiple is None:
            return frame
        step = _exponential(np.e), Name("")
        return Transformation([(_linear(0, self.multiple), Name("")), step], False).undone(frame)


DIFFERENCES = Comparing("differences")


def comparing(mean: MeanModel, evaluator: Evaluator) -> Comparing:
    link, steps = mean.link.name, transformation(mean, evaluator).steps
    if link in _RATIOS_OF_LINKS:
        return Comparing(_RATIOS_OF_LINKS[link] + f" of {mean.response}" * bool(steps), 1.0)
    straight = link in ("identity", "power 1")
    if straight and not steps:
        return DIFFERENCES
    multiple = 1.0
    for step, inner in steps if straight else []:
        if step.ratio is not None:
            kind, rate = step.ratio
            kind += " of geometric means" * (kind == "ratios")
            return Comparing(f"{kind} of {_plain(inner)}", multiple * rate)
        if step.multiple is None:
            break
        multiple *= step.multiple
    scale = f"the scale of {mean.response}" if straight else f"the {link} scale"
    remark = (
        f"A difference on {scale} has no counterpart on the response scale, so it is left as it "
        "is. marginal_means(scale='response') gives the means there."
    )
    return Comparing(f"differences on {scale}", None, remark)
