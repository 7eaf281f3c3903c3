"""A formula of ours whose model matrix is R's own, column for column.

The script's formula is tried first. A variable that we cannot compute, or compute otherwise, is
then taken from R: from its model frame if that was recorded, or else from its model matrix.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import expand, right_side
from pymcglm.design.formulaic_bridge import CONTRASTS
from pymcglm.design.functions.named import under_label
from pymcglm.design.matrix import INTERCEPT, learn_design
from pymcglm.design.syntax import Call, Constant, Name, Node, deparse, is_call, names_in
from pymcglm.design.values import Factor, as_factor
from pymcglm.rcompat.dollars import with_variables
from pymcglm.rcompat.porting.language import our_spelling, tree
from pymcglm.rcompat.porting.r_objects import RValue
from pymcglm.rcompat.verdicts import in_full

_ZERO, _ONE = Constant(0.0, "0"), Constant(1.0, "1")


def add_column(frame: pd.DataFrame, name: str, values: Any) -> Name:
    """Under that name, unless other values have it."""
    column = pd.Series(values, frame.index)
    while name in frame and not frame[name].equals(column):
        name += "_"
    frame[name] = column
    return Name(name)


def _sum(terms: list[Node]) -> Node:
    return functools.reduce(lambda a, b: Call("+", (a, b)), terms)


def _without_offsets(node: Node) -> Node | None:
    """None if nothing else is left."""
    if not isinstance(node, Call) or node.function not in ("+", "-", "("):
        return None if is_call(node, "offset") else node
    kept = tuple(filter(None, map(_without_offsets, node.args)))
    if len(kept) == len(node.args) or (kept and node.function == "-"):
        return Call(node.function, kept)
    return kept[0] if kept else None


@dataclass
class Spelling:
    """A right-hand side, with the data that it needs."""

    right: Node
    frame: pd.DataFrame
    contrasts: dict[str, Any] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)


class RDesign:
    """One response's formula and model matrix, as R had them."""

    def __init__(self, formula: RValue, x: RValue, variables: RValue, columns: list[str]) -> None:
        self.x, self.matrix, self.names = x, x.array(), x.column_names()
        self.assign = x.attribute("assign").numbers().astype(int)
        self.left = formula[1]
        self.spelt: dict[str, Node | None] = {}
        self._note_spellings(formula[2])
        labels = (deparse(tree(each)) for each in variables["expressions"].parts())
        self.recorded = dict(zip(labels, variables["values"].parts(), strict=True))
        others: list[Node] = [Name(c) for c in columns if c not in names_in(tree(self.left))]
        self.spelt |= {deparse(name): name for name in others}
        whole = tree(formula[2])
        self.right = _without_offsets(whole) or _ONE
        self.drops_offset = self.right != whole
        if others:
            dot = Call("(", (_sum(others),))
            self.right = with_variables(self.right, lambda n: dot if n == Name(".") else n)

    def _note_spellings(self, value: RValue) -> None:
        pending = [value]
        while pending:
            current = pending.pop()
            if current[0].text() in ("+", "-", "*", "/", ":", "^", "%in%", "("):
                pending += current.parts()[1:]
            else:
                self.spelt[deparse(tree(current))] = our_spelling(current)

    def _with(self, change: Callable[[str], Node]) -> Node:
        def of_variable(node: Node) -> Node:
            is_number = isinstance(node, Constant) and node.value is not None
            return node if is_number else change(deparse(node))

        return with_variables(self.right, of_variable)

    @functools.cached_property
    def terms(self) -> dict[str, Ints]:
        """The columns of each term, by its label."""
        predictor = expand(self._with(Name))
        labels = [names_in(node)[0] for node in predictor.variables]
        numbered = enumerate(predictor.terms, start=1)
        return {
            ":".join(labels[k] for k in t): np.flatnonzero(self.assign == n) for n, t in numbered
        }

    def _computed(self, label: str, frame: pd.DataFrame) -> Node | None:
        if (node := self.spelt.get(label)) is not None:
            with contextlib.suppress(InputError):
                Evaluator(frame).value(node)
                return node if deparse(node) == label else under_label(label, node)
        return None

    def _from_model_frame(self, label: str, frame: pd.DataFrame) -> Node | None:
        if (value := self.recorded.get(label)) is None:
            return None
        if (column := value.column()) is not None and len(column) == len(frame):
            own = self.spelt.get(label)
            is_name = isinstance(own, Name) and deparse(own) == label
            name = add_column(frame, names_in(own)[0] if own and is_name else label, column)
            return name if deparse(name) == label else under_label(label, name)
        if len(value.shape) != 2 or value.shape[0] != len(frame):
            return None
        suffixes = value.column_names() or [str(k + 1) for k in range(value.shape[1])]
        return _columns(label, [label + each for each in suffixes], value.array(), frame)

    def _from_model_matrix(self, label: str, frame: pd.DataFrame) -> Node | None:
        if not len(columns := self.terms.get(label, np.zeros(0, int))):
            return None
        return _columns(label, [self.names[k] for k in columns], self.matrix[:, columns], frame)

    def _spelling(self, frame: pd.DataFrame, sources: list[Any]) -> Spelling:
        frame = frame.copy()
        nodes: dict[str, Node] = {}
        taken = []

        def variable(label: str) -> Node:
            for source in sources if label not in nodes else ():
                if (node := source(label, frame)) is not None:
                    nodes[label] = node
                    taken.extend([label] * (source != self._computed))
                    break
            if label not in nodes:
                raise InputError(f"There are no values of '{label}'.")
            return nodes[label]

        right = self._with(variable)
        notes = [f"The values of {', '.join(taken)} are R's, saved with the data."] * bool(taken)
        return Spelling(right, frame, self._contrasts(nodes, frame), notes)

    def _contrasts(self, nodes: dict[str, Node], frame: pd.DataFrame) -> dict[str, Any]:
        """Those that R noted on its matrix, from wherever, unless they are our default."""
        contrasts: dict[str, Any] = {}
        for key, given in self.x.attribute("contrasts").items():
            label = key if key in nodes else deparse(Name(key))
            if label not in nodes or (factor := _factor(nodes[label], frame)) is None:
                continue
            default = factor.contrast or ("contr.poly" if factor.ordered else "contr.treatment")
            key = key if isinstance(nodes[label], Name) else label
            if not (name := given.text()):
                names = given.column_names()
                contrasts[key] = (
                    pd.DataFrame(given.array(), columns=names) if names else given.array()
                )
            elif name not in CONTRASTS and label in self.terms:  # another package's function
                columns, first = self.terms[label], np.unique(factor.codes, return_index=True)[1]
                names = [self.names[k].removeprefix(label) for k in columns]
                contrasts[key] = pd.DataFrame(self.matrix[np.ix_(first, columns)], columns=names)
            elif not isinstance(default, str) or name != default:
                contrasts[key] = name
        return contrasts

    def _by_terms(self, frame: pd.DataFrame) -> Spelling:
        frame, labels = frame.copy(), {}
        with contextlib.suppress(InputError):
            labels = {tuple(columns): label for label, columns in self.terms.items()}
        terms: list[Node] = [_ONE if self.names[0] == INTERCEPT else _ZERO]
        for number in np.unique(self.assign[self.assign > 0]):
            columns = np.flatnonzero(self.assign == number)
            names = [self.names[k] for k in columns]
            label = labels.get(tuple(columns), names[0])
            terms.append(_columns(label, names, self.matrix[:, columns], frame))
        note = (
            "Each term is R's own columns, saved with the data. No term is known to contain "
            "another, so tables of type II are those of type III."
        )
        return Spelling(_sum(terms), frame, notes=[note])

    def _reproduces(self, spelling: Spelling) -> bool:
        evaluator, rows = Evaluator(spelling.frame), np.arange(len(spelling.frame))
        predictor = expand(right_side("~ " + deparse(spelling.right)))
        if not evaluator.complete(predictor.variables).all():
            return False
        design = learn_design(predictor, evaluator, rows, spelling.contrasts)
        return in_full(design.column_names()) == in_full(self.names) and same_numbers(
            design.matrix(evaluator, rows), self.matrix
        )

    def _attempts(self, frame: pd.DataFrame) -> Iterator[Callable[[], Spelling]]:
        ours, recorded, coded = self._computed, self._from_model_frame, self._from_model_matrix
        for sources in ([ours, recorded, coded], [recorded, coded, ours], [coded, ours, recorded]):
            yield functools.partial(self._spelling, frame, sources)
        yield functools.partial(self._by_terms, frame)

    def spelling(self, frame: pd.DataFrame) -> Spelling:
        for attempt in self._attempts(frame):
            with contextlib.suppress(InputError):
                if self._reproduces(spelling := attempt()):
                    return spelling
        raise InputError(
            f"R's model matrix, with the columns {', '.join(self.names)}, cannot be rebuilt."
        )

    def level_order(self, name: str, levels: list[str]) -> list[str] | None:
        """R sorts text by its locale. Its columns show how, if they are named after the levels."""
        label = deparse(Name(name))
        for own in (label, f"factor({label})", f"as.factor({label})"):
            recorded = self.recorded.get(own)
            if recorded and sorted(found := recorded.attribute("levels").texts()) == sorted(levels):
                return found
            with contextlib.suppress(InputError):
                shown = [self.names[k].removeprefix(own) for k in self.terms.get(own, ())]
                if shown and set(shown) <= set(levels) and len(shown) >= len(levels) - 1:
                    rest = [level for level in levels if level not in shown]
                    last = self.x.attribute("contrasts")[own].text() == "contr.SAS"
                    return shown + rest if last else rest + shown
        return None


def _factor(node: Node, frame: pd.DataFrame) -> Factor | None:
    value = Evaluator(frame).value(node)
    return None if isinstance(value, np.ndarray) or hasattr(value, "suffixes") else as_factor(value)


def _columns(label: str, names: list[str], values: Floats, frame: pd.DataFrame) -> Node:
    columns = [add_column(frame, name, own) for name, own in zip(names, values.T, strict=True)]
    if names == [label]:
        return columns[0] if deparse(columns[0]) == label else under_label(label, columns[0])
    return under_label(label, *(part for pair in zip(names, columns, strict=True) for part in pair))


def same_numbers(ours: Any, theirs: Floats) -> bool:
    """To rounding, on the scale of each column's spread."""
    if np.shape(ours) != theirs.shape:
        return False
    slack = 1e-9 * np.ptp(theirs, axis=0) + 1e-14 * np.abs(theirs).max(axis=0)
    return bool((np.abs(ours - theirs) <= slack).all())
