"""A bound model on some of its rows, without reading its formulas again."""

from dataclasses import replace

from pymcglm._arrays import Floats, Ints
from pymcglm.design.rank import orthonormalise
from pymcglm.moments.model.bound import BoundModel, distinct_matrices
from pymcglm.structures.blocks import partition


def take_rows(model: BoundModel, rows: Ints, copy: Ints) -> BoundModel:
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
            mean=outcome.mean.take(rows, bases[id(outcome.mean.basis)]),
            components=components[id(outcome.components)],
        )
        for outcome in model.outcomes
    ]
    blocks = partition(distinct_matrices(outcomes), len(rows))
    return replace(
        model, outcomes=outcomes, rows=model.rows[rows], weights=take(model.weights), blocks=blocks
    )


def orthonormal_again(model: BoundModel) -> BoundModel:
    outcomes = []
    for outcome in model.outcomes:
        mean = outcome.mean
        own = outcome.on_observed.mean.basis
        basis, step = orthonormalise(own, mean.names, f"The response '{outcome.name}'")
        basis = basis if own is mean.basis else mean.basis @ step
        outcomes.append(
            replace(outcome, mean=replace(mean, basis=basis, transform=mean.transform @ step))
        )
    return replace(model, outcomes=outcomes)
