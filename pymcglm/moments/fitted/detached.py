"""A saved model whose rows are not in its file. A sample gives its shape, and no sum is new."""

from dataclasses import dataclass, replace
from typing import Any, NoReturn

from pymcglm._arrays import record
from pymcglm._errors import InputError
from pymcglm.moments.estimator.batched import BatchedModel, from_model
from pymcglm.moments.estimator.system import System
from pymcglm.moments.model.bound import bind
from pymcglm.moments.model.census import Census
from pymcglm.moments.model.stated import StatedModel


def _needs_rows(*_: Any, **__: Any) -> NoReturn:
    raise InputError(
        "This needs the fit's rows, and the file of a Dask fit holds only a sample of them. Open "
        "it with load(path, data=frame)."
    )


@record
class _DetachedSystem(System):
    each = _needs_rows


@dataclass(frozen=True)
class DetachedModel(BatchedModel):
    stored: dict[str, Any]

    shards = sample = restated = in_memory = by_row = rows_to_predict = _needs_rows

    def stand_in(self) -> dict[str, Any]:
        return self.stored


def detached(statement: StatedModel, stored: dict[str, Any]) -> DetachedModel:
    states = {label: dict(state) for label, state in stored["states"].items()}
    scaled = replace(statement, weight_unit=stored["weight_unit"])
    sample = from_model(scaled, bind(scaled, scaled.evaluator(stored["sample"], states)))
    system = _DetachedSystem(**vars(replace(sample.system, census=Census(**stored["census"]))))
    return DetachedModel(statement, sample.model, system, sample.parameters, stored)
