"""Values that stay on Dask's workers, one for each partition."""

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from pymcglm._errors import InputError
from pymcglm._threads import one_thread
from pymcglm.moments.stacks import OutsideRegion
from pymcglm.partitioned.sizes import register_sizes

register_sizes()  # on import, because a worker imports this module to run our tasks


@dataclass(frozen=True)
class OnWorkers:
    """Shards as Dask tasks. A lost one is rebuilt from the table's own graph."""

    tasks: Sequence[Any]

    def map(self, function: Callable[[Any], Any]) -> "OnWorkers":
        shared = dask.delayed(functools.partial(_guarded, function), traverse=False, pure=False)
        return OnWorkers(
            [dask.delayed(operator.call, pure=False)(shared, task) for task in self.tasks]
        )

    def persist(self) -> "OnWorkers":
        return OnWorkers(dask.persist(*self.tasks))

    def gather(self) -> list[Any]:
        results = dask.compute(*self.tasks)
        for result in results:
            if isinstance(result, Exception):
                raise result
        return list(results)

    def sum(self, function: Callable[[Any], Any]) -> Any:
        # Added here in the order of the partitions, so that the scheduler cannot change a digit.
        return functools.reduce(operator.add, self.map(function).gather())


def _guarded(function: Callable[[Any], Any], value: Any) -> Any:
    """Return the expected errors, which a worker would otherwise log as crashes."""
    if isinstance(value, Exception):
        return value
    try:
        with one_thread():
            return function(value)
    except (InputError, OutsideRegion, np.linalg.LinAlgError) as error:
        return error.with_traceback(None)
