"""Models and problems derived from another, without reading its formulas again."""

from dataclasses import replace

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.rank import orthonormalise
from pymcglm.moments.model import Model, check_parameter_counts, distinct_matrices
from pymcglm.moments.problem import Problem
from pymcglm.structures.blocks import partition


def take_rows(model: Model, rows: Ints, copy: Ints) -> Model:
    """Whole blocks of a model, perhaps repeated. Rows of different copies are unrelated."""

    def take(values: Floats | None) -> Floats | None:
        return None if values is None else values[rows]

    lists = {id(outcome.components): outcome.components for outcome in model.outcomes}
    components = {
        key: [replace(part, matrix=part.matrix.take(rows, copy)) for part in parts]
        for key, parts in lists.items()
    }
    originals = {id(outcome.mean.basis): outcome.mean.basis for outcome in model.outcomes}
    bases = {key: basis.T[:, rows].T for key, basis in originals.items()}
    outcomes = [
        replace(
            outcome,
            values=outcome.values[rows],
            trials=take(outcome.trials),
            mean=replace(
                outcome.mean, basis=bases[id(outcome.mean.basis)], offset=take(outcome.mean.offset)
            ),
            components=components[id(outcome.components)],
        )
        for outcome in model.outcomes
    ]
    blocks = partition(distinct_matrices(outcomes), len(rows))
    return replace(
        model, outcomes=outcomes, rows=model.rows[rows], weights=take(model.weights), blocks=blocks
    )


def orthonormal_again(model: Model) -> Model:
    check_parameter_counts(model.outcomes)
    outcomes = []
    for outcome in model.outcomes:
        mean = outcome.mean
        basis, step = orthonormalise(mean.basis, mean.names, f"The response '{outcome.name}'")
        outcomes.append(
            replace(outcome, mean=replace(mean, basis=basis, transform=mean.transform @ step))
        )
    return replace(model, outcomes=outcomes)


def with_values(problem: Problem, values: Floats) -> Problem:
    """The same design, with other (R, N) responses."""
    if not np.ptp(values, axis=1).all():
        raise InputError("A response is constant.")
    outcomes = [
        replace(o, values=own) for o, own in zip(problem.model.outcomes, values, strict=True)
    ]
    batches = [
        replace(
            batch,
            responses=[
                replace(data, values=own[batch.rows])
                for data, own in zip(batch.responses, values, strict=True)
            ],
        )
        for batch in problem.system.batches
    ]
    model = replace(problem.model, outcomes=outcomes)
    return replace(problem, model=model, system=replace(problem.system, batches=batches))
