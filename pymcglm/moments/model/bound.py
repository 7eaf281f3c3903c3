"""Stage 2: the model bound to its usable rows, and checked."""

import itertools
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymcglm._arrays import Bools, Floats, Ints, record
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.formula import Predictor
from pymcglm.design.linear import LinearPredictor, linear_predictor
from pymcglm.design.matrix import check_contrast_names
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.model.response import (
    BoundResponse,
    choose_form,
    constant_response,
    read_response,
    read_trials,
    response_name,
)
from pymcglm.moments.model.rows import Parsed, needed_nodes, parse_response, select_rows
from pymcglm.moments.model.stated import Response, StatedModel
from pymcglm.structures.blocks import Partition, partition
from pymcglm.structures.kernels import kernel_terms
from pymcglm.structures.matrices import Component, Matrix


@record
class BoundModel:
    outcomes: list[BoundResponse]
    evaluator: Evaluator
    rows: Ints  # the positions in the data of the rows that are used
    incomplete: int
    weights: Floats | None
    blocks: Partition
    discarded: int = 0  # observed values in the rows that a missing response dropped

    def missing(self) -> Bools | None:
        """The (R, N) cells without a value, if there are any."""
        cells = np.array([np.isnan(outcome.values) for outcome in self.outcomes])
        return cells if cells.any() else None

    def count_informative(self, split: Partition) -> int:
        """How many of these groups of rows have an observed value."""
        if (cells := self.missing()) is None:
            return len(split.sizes)
        return int(np.count_nonzero(np.bincount(split.block[~cells.all(axis=0)])))

    def with_same_gaps(self, values: Floats) -> Floats:
        return values if (cells := self.missing()) is None else np.where(cells, np.nan, values)

    def matrices(self) -> list[Matrix]:
        return distinct_matrices(self.outcomes)


def bind(statement: StatedModel, evaluator: Evaluator) -> BoundModel:
    # R's bias correction depends on the scale of the weights, and counts rows of weight zero.
    keep_weightless = statement.convention == "r"
    weight_unit = 1.0 if keep_weightless else statement.weight_unit
    parsed = [each for own in statement.responses for each in parse_response(own, evaluator)]
    needs, _, weight_node = needed_nodes(statement.responses, evaluator, statement.weights)
    selection = select_rows(statement, evaluator)
    rows = np.flatnonzero(selection.complete)
    if not len(rows):
        if selection.discarded.any() and selection.observed.any(axis=1).all():
            raise InputError(
                "No row has every response. Leave out those that are missing most often, or give "
                "missing='available'."
            )
        evaluator.complete_rows(needs)  # which says why there are none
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
    outcomes = _bind(parsed, evaluator, rows, selection.observed[:, rows])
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
    discarded = int(selection.discarded.sum())
    return BoundModel(outcomes, evaluator, rows, incomplete, row_weights, blocks, discarded)


def _bind(
    parsed: list[Parsed], evaluator: Evaluator, rows: Ints, observed: Bools
) -> list[BoundResponse]:
    # Responses often share a right-hand side or a structure, which is then built once.
    means: dict[tuple[Predictor, int, str | None], LinearPredictor] = {}
    components: dict[int, list[Component]] = {}
    outcomes = []
    for each, seen in zip(parsed, observed, strict=True):
        name, contrasts = response_name(each.node), each.response.contrasts
        form = choose_form(each.response, each.node, evaluator)
        if not seen.any():
            raise InputError(f"The response '{name}' is missing in every usable row. Leave it out.")
        values, own = np.full(len(rows), np.nan), rows[seen]
        values[seen], success = read_response(each.node, form, evaluator, own)
        trials = None
        if each.trials is not None:
            trials = np.ones(len(rows))
            trials[seen] = read_trials(each.trials, evaluator, own)
        key = each.predictor, id(contrasts), None if seen.all() else name
        if key not in means:
            owner = f"The response '{name}'"
            # Whether a dispersion needs a spare row is known only once it is named.
            mean = linear_predictor(each.predictor, evaluator, own, contrasts, owner, spare=0)
            means[key] = mean if seen.all() else mean.extended(evaluator, rows, seen)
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
            trials=trials,
            mean=means[key].with_offsets(each.offsets, evaluator, rows),
            structure=each.structure,
            components=components[id(each.structure)],
            success=success,
            needs=each.own_needs(),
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
    alike: dict[float, list[BoundResponse]] = {}
    for second in outcomes if len(outcomes) > 1 else ():
        earlier = alike.setdefault(float(np.nansum(second.values)), [])
        for first in earlier:
            if np.array_equal(first.values, second.values, equal_nan=True):
                raise InputError(
                    f"The responses '{first.name}' and '{second.name}' are identical. "
                    "Leave one out."
                )
        earlier.append(second)
    users: dict[int, tuple[Any, list]] = {}
    for outcome, response in zip(outcomes, responses, strict=True):
        users.setdefault(id(response.contrasts), (response.contrasts, []))[1].append(
            outcome.mean.design
        )
    for contrasts, designs in users.values():
        check_contrast_names(contrasts, designs)


def check_estimable(outcomes: Sequence[BoundResponse], parameters: Sequence[Parameter]) -> None:
    pairs = itertools.combinations(outcomes, 2)
    rhos = (each for each in parameters if each.kind == "rho")
    gappy = any(np.isnan(each.values).any() for each in outcomes)
    for (first, second), rho in zip(pairs, rhos, strict=True) if gappy else ():
        if rho.fixed is None and np.isnan(first.values + second.values).all():
            raise InputError(
                f"The responses '{first.name}' and '{second.name}' are never observed in the same "
                f"row, so their correlation has no estimate. Fit them apart, or give "
                f"fixed={{{rho.name!r}: 0}}."
            )
    for outcome, spread in zip(outcomes, estimated_spreads(outcomes, parameters), strict=True):
        values = outcome.values[outcome.observed]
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


def estimated_spreads(
    outcomes: Sequence[BoundResponse], parameters: Sequence[Parameter]
) -> list[int]:
    """How many parameters rest on each response's residuals; its correlations share one."""
    free = Counter(p.response for p in parameters if p.kind != "beta" and p.fixed is None)
    return [free[outcome.name] or min(free[None], 1) for outcome in outcomes]
