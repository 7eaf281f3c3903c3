"""Stage 2: the model bound to its complete rows, checked, and counted."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor, expand, split_formula
from pymcglm.design.linear import LinearPredictor, linear_predictor
from pymcglm.design.matrix import check_contrast_names
from pymcglm.design.supplied import row_values
from pymcglm.design.syntax import Node, deparse
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.model.response import (
    BoundResponse,
    choose_form,
    constant_response,
    read_response,
    read_trials,
    response_name,
)
from pymcglm.moments.model.stated import Response, StatedModel
from pymcglm.structures.base import Structure
from pymcglm.structures.blocks import Partition, partition
from pymcglm.structures.grouped import Identity
from pymcglm.structures.kernels import kernel_terms
from pymcglm.structures.matrices import Component, Matrix

_INDEPENDENT = Identity()

Needs = tuple[list[Node], list[tuple[Node, ...]], Node | None]


@dataclass(frozen=True)
class BoundModel:
    outcomes: list[BoundResponse]
    evaluator: Evaluator
    rows: Ints  # the positions in the data of the rows that are used
    incomplete: int
    weights: Floats | None
    blocks: Partition

    def matrices(self) -> list[Matrix]:
        return distinct_matrices(self.outcomes)


@dataclass(frozen=True)
class _Parsed:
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


def build_model(
    responses: Sequence[Response],
    evaluator: Evaluator,
    weights: Any,
    weight_unit: float | None,
    keep_weightless: bool,
) -> BoundModel:
    parsed = [each for response in responses for each in _parse(response, evaluator)]
    needs, _, weight_node = _needs(parsed, evaluator, weights)
    rows = evaluator.complete_rows(needs)
    incomplete = len(evaluator.frame) - len(rows)
    row_weights = None
    if weight_node is not None:
        row_weights = evaluator.numbers(weight_node, rows, "weights")
        evaluator.refuse(weight_node, rows[row_weights < 0], "gives a negative weight")
        if not row_weights.any():
            raise InputError("Every weight is zero. Give some rows a positive weight.")
        if not keep_weightless:
            rows, row_weights = rows[row_weights > 0], row_weights[row_weights > 0]
        row_weights = row_weights / (weight_unit or row_weights.mean())
    outcomes = _bind(parsed, evaluator, rows)
    _check_outcomes(outcomes, [each.response for each in parsed])
    blocks = partition(distinct_matrices(outcomes), len(rows))
    if weight_node is not None and row_weights is not None:
        first = row_weights[blocks.first_rows()]
        evaluator.refuse(
            weight_node,
            rows[row_weights != first[blocks.block]],
            "gives weights that vary within a block of correlated rows",
            "Give all the rows of a group one weight.",
        )
    return BoundModel(outcomes, evaluator, rows, incomplete, row_weights, blocks)


def needed_nodes(responses: Sequence[Response], evaluator: Evaluator, weights: Any) -> Needs:
    """Every expression that a row must have; the variables of each term; and the weights."""
    return _needs([each for r in responses for each in _parse(r, evaluator)], evaluator, weights)


def _needs(parsed: list[_Parsed], evaluator: Evaluator, weights: Any) -> Needs:
    needs = [node for each in parsed for node in each.needs(evaluator)]
    predictors = [each.predictor for each in parsed]
    terms = [tuple(own.variables[v] for v in term) for own in predictors for term in own.terms]
    weight_node = None if weights is None else row_values(weights, "weights", evaluator)
    return needs + ([] if weight_node is None else [weight_node]), terms, weight_node


def _parse(response: Response, evaluator: Evaluator) -> list[_Parsed]:
    nodes, right = split_formula(response.formula)
    predictor = expand(right, evaluator.frame.columns, nodes)
    if repeated := [deparse(node) for node in nodes if node in predictor.variables]:
        raise InputError(f"The response '{repeated[0]}' is also a term of its formula. Remove it.")
    name, offsets, trials = response_name(nodes[0]), list(predictor.offsets), None
    if response.offset is not None:
        offsets.append(row_values(response.offset, f"offset of {name}", evaluator))
    if response.trials is not None:
        trials = row_values(response.trials, f"trials of {name}", evaluator)
    structure = response.structure or _INDEPENDENT
    return [_Parsed(response, node, predictor, offsets, trials, structure) for node in nodes]


def _bind(parsed: list[_Parsed], evaluator: Evaluator, rows: Ints) -> list[BoundResponse]:
    # Responses often share a right-hand side or a structure, which is then built once.
    means: dict[tuple[Predictor, int], LinearPredictor] = {}
    components: dict[int, list[Component]] = {}
    outcomes = []
    for each in parsed:
        name, contrasts = response_name(each.node), each.response.contrasts
        form = choose_form(each.response, each.node, evaluator)
        values, success = read_response(each.node, form, evaluator, rows)
        key = each.predictor, id(contrasts)
        if key not in means:
            owner = f"The response '{name}'"
            # Whether a dispersion needs a spare row is known only once it is named.
            means[key] = linear_predictor(
                each.predictor, evaluator, rows, contrasts, owner, spare=0
            )
        if id(each.structure) not in components:
            built = each.structure._components(evaluator, rows)
            components[id(each.structure)] = _with_distinct_names(built)
        if form.covariance.name != "identity" and any(kernel_terms(components[id(each.structure)])):
            raise InputError(
                f"The structure of '{name}', {each.structure!r}, states a covariance itself, so it "
                f"cannot take the {form.covariance.name} link. Leave covariance= out."
            )
        outcome = BoundResponse(
            name=name,
            form=form,
            values=values,
            trials=None if each.trials is None else read_trials(each.trials, evaluator, rows),
            mean=means[key].with_offsets(each.offsets, evaluator, rows),
            structure=each.structure,
            components=components[id(each.structure)],
            success=success,
        )
        outcomes.append(outcome)
    return outcomes


def _with_distinct_names(components: list[Component]) -> list[Component]:
    seen: Counter[tuple[str, str]] = Counter()
    renamed = []
    for component in components:
        seen[key := (component.kind, component.name)] += 1
        suffix = f" #{seen[key]}" if seen[key] > 1 else ""
        renamed.append(
            replace(component, name=component.name + suffix, term=component.term + suffix)
        )
    return renamed


def distinct_matrices(outcomes: list[BoundResponse]) -> list[Matrix]:
    parts = (part.matrix for outcome in outcomes for part in outcome.components)
    return list({id(matrix): matrix for matrix in parts}.values())


def _check_outcomes(outcomes: list[BoundResponse], responses: list[Response]) -> None:
    for first, second in itertools.combinations(outcomes, 2):
        if np.array_equal(first.values, second.values):
            raise InputError(
                f"The responses '{first.name}' and '{second.name}' are identical. Leave one out."
            )
    users: dict[int, tuple[Any, list]] = {}
    for outcome, response in zip(outcomes, responses, strict=True):
        users.setdefault(id(response.contrasts), (response.contrasts, []))[1].append(
            outcome.mean.design
        )
    for contrasts, designs in users.values():
        check_contrast_names(contrasts, designs)


def check_estimable(outcomes: Sequence[BoundResponse], parameters: Sequence[Parameter]) -> None:
    for outcome in outcomes:
        values, spread = outcome.values, estimated_spread(outcome, parameters)
        if spread and values.min() == values.max():
            raise constant_response(outcome.name, f"{values[0]:g}")
        if spread and len(outcome.mean.names) == len(values):
            raise InputError(
                f"The response '{outcome.name}' has too many parameters: {len(values):,} "
                "coefficients, and as many complete rows, which leaves none for the dispersion. "
                "Remove terms, and check that no column of numbers was read as text. For a "
                "saturated Poisson or binomial model, give fixed={'tau(identity)': 1}."
            )
        if (count := len(outcome.mean.names) + spread) > len(values):
            raise InputError(
                f"The response '{outcome.name}' has more parameters ({count}) than complete rows "
                f"({len(values)}). Remove terms from its formula or its structure."
            )


def estimated_spread(outcome: BoundResponse, parameters: Sequence[Parameter]) -> int:
    """How many parameters rest on a response's residuals; its correlations share one."""
    free = [each for each in parameters if each.kind != "beta" and each.fixed is None]
    own = sum(each.response == outcome.name for each in free)
    return own or int(any(each.kind == "rho" for each in free))


def bind(statement: StatedModel, evaluator: Evaluator) -> BoundModel:
    # R's bias correction depends on the scale of the weights, and counts rows of weight zero.
    as_in_r = statement.convention == "r"
    unit = 1.0 if as_in_r else statement.weight_unit
    return build_model(statement.responses, evaluator, statement.weights, unit, as_in_r)


@dataclass(frozen=True)
class Census:
    given: int
    incomplete: int
    rows: int
    blocks: int
    largest: int
    squared_sizes: float
    total_weight: float
    checksums: Floats  # (2, R): the weighted sums of each response and of its squares

    def __add__(self, other: "Census") -> "Census":
        return Census(
            self.given + other.given,
            self.incomplete + other.incomplete,
            self.rows + other.rows,
            self.blocks + other.blocks,
            max(self.largest, other.largest),
            self.squared_sizes + other.squared_sizes,
            self.total_weight + other.total_weight,
            self.checksums + other.checksums,
        )


def take_census(model: BoundModel) -> Census:
    sizes = model.blocks.sizes
    weights = np.ones(len(model.rows)) if model.weights is None else model.weights
    sums = [[weights @ each.values, weights * each.values @ each.values] for each in model.outcomes]
    return Census(
        given=len(model.evaluator.frame),
        incomplete=model.incomplete,
        rows=len(model.rows),
        blocks=len(sizes),
        largest=int(sizes.max()),
        squared_sizes=float(np.sum(sizes**2.0)),
        total_weight=float(weights.sum()),
        checksums=np.transpose(sums),
    )
