"""What a model reads from each row, and so which rows it uses."""

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymcglm._arrays import Bools, Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor, expand, split_formula
from pymcglm.design.supplied import row_values
from pymcglm.design.syntax import Node, deparse
from pymcglm.moments.model.response import response_name
from pymcglm.moments.model.stated import Response, StatedModel
from pymcglm.structures.base import Structure
from pymcglm.structures.grouped import Heteroscedastic, Identity

_INDEPENDENT = Identity()

Needs = tuple[list[Node], list[tuple[Node, ...]], Node | None]


@dataclass(frozen=True)
class Parsed:
    response: Response
    node: Node
    predictor: Predictor
    offsets: list[Node]
    trials: Node | None
    structure: Structure

    def needs(self, evaluator: Evaluator) -> list[Node]:
        trials = [] if self.trials is None else [self.trials]
        own = [self.node, *self.predictor.variables, *self.offsets, *trials]
        return own + self.structure._needs(evaluator)

    def own_needs(self) -> list[Node]:
        """Without these the response is missing, but the row may serve the others."""
        return [self.node, *self.offsets, *([] if self.trials is None else [self.trials])]

    def depends_on_absent_rows(self) -> bool:
        """To drop a row of a precision matrix would condition on it."""
        terms = self.structure._summands()
        related = not all(isinstance(term, Identity | Heteroscedastic) for term in terms)
        return related and self.response.covariance not in (None, "identity")


def needed_nodes(responses: Sequence[Response], evaluator: Evaluator, weights: Any) -> Needs:
    """Every expression that a row must have; the variables of each term; and the weights."""
    return _needs(
        [each for r in responses for each in parse_response(r, evaluator)], evaluator, weights
    )


def _needs(parsed: list[Parsed], evaluator: Evaluator, weights: Any) -> Needs:
    needs = [node for each in parsed for node in each.needs(evaluator)]
    predictors = [each.predictor for each in parsed]
    terms = [tuple(own.variables[v] for v in term) for own in predictors for term in own.terms]
    weight_node = _weight_node(weights, evaluator)
    return needs + ([] if weight_node is None else [weight_node]), terms, weight_node


def _weight_node(weights: Any, evaluator: Evaluator) -> Node | None:
    return None if weights is None else row_values(weights, "weights", evaluator)


@functools.lru_cache(maxsize=256)  # a fit reads each formula several times
def _sides(formula: str, columns: tuple[str, ...]) -> tuple[tuple[Node, ...], Predictor]:
    nodes, right = split_formula(formula)
    predictor = expand(right, columns, nodes)
    if repeated := [deparse(node) for node in nodes if node in predictor.variables]:
        raise InputError(f"The response '{repeated[0]}' is also a term of its formula. Remove it.")
    return tuple(nodes), predictor


def parse_response(response: Response, evaluator: Evaluator) -> list[Parsed]:
    columns = evaluator.frame.columns if "." in response.formula else ()
    nodes, predictor = _sides(response.formula, tuple(c for c in columns if isinstance(c, str)))
    name, offsets, trials = response_name(nodes[0]), list(predictor.offsets), None
    if response.offset is not None:
        offsets.append(row_values(response.offset, f"offset of {name}", evaluator))
    if response.trials is not None:
        trials = row_values(response.trials, f"trials of {name}", evaluator)
    structure = response.structure or _INDEPENDENT
    return [Parsed(response, node, predictor, offsets, trials, structure) for node in nodes]


class Selection(NamedTuple):
    """Of all the rows of the table, before any is dropped for its weight."""

    complete: Bools
    observed: Bools  # (R, N)
    discarded: Ints  # the values that missing="available" would have kept


def select_rows(statement: StatedModel, evaluator: Evaluator) -> Selection:
    parsed = [each for own in statement.responses for each in parse_response(own, evaluator)]
    shared = [n for p in parsed for n in (*p.predictor.variables, *p.structure._needs(evaluator))]
    weights = _weight_node(statement.weights, evaluator)
    observed = np.array([evaluator.complete(each.own_needs()) for each in parsed])
    usable = evaluator.complete(dict.fromkeys(shared + ([] if weights is None else [weights])))
    counts = observed.sum(axis=0)
    least = len(parsed) if statement.missing == "drop" else 1
    if statement.missing != "drop" and any(each.depends_on_absent_rows() for each in parsed):
        least = 0
    complete = usable & (counts >= least)
    return Selection(complete, observed, counts * (usable & ~complete))
