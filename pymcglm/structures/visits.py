"""The covariances over visits that a formula names as mmrm does: us(visit | id) and its kin."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.values import Factor
from pymcglm.structures.correlations import Banded, Correlation
from pymcglm.structures.fading import autoregressive
from pymcglm.structures.grouped import Identity, RandomEffects
from pymcglm.structures.groups import crossing_label, group_codes
from pymcglm.structures.kernels import from_group_origins, kernel_components
from pymcglm.structures.matrices import Component, Diagonal, Sparse
from pymcglm.structures.times import (
    DIGITS,
    OverTime,
    coordinate,
    meetings,
    pair_covariances,
    read_occasions,
    used_occasions,
)


@dataclass(frozen=True, repr=False)
class Visits(OverTime):
    """`kind` is us, cs, toep; or ar1h, csh or toeph, which have a variance for each occasion."""

    kind: str
    time: str
    group: str

    def __repr__(self) -> str:
        return f"{self.kind}({self.time} | {self.group})"

    def _doubts(self, evaluator: Evaluator) -> Iterator[str]:
        if self.kind not in ("us", "cs", "csh"):  # which need no order
            yield from super()._doubts(evaluator)

    def _occasions(self, evaluator: Evaluator, rows: Ints, groups: Ints) -> Factor:
        return read_occasions(evaluator.node(self.time), groups, evaluator, rows)

    def _components(self, evaluator: Evaluator, rows: Ints) -> list[Component]:
        groups, node = group_codes(self.group, evaluator, rows), evaluator.node(self.time)
        occasions, label = self._occasions(evaluator, rows, groups), crossing_label([node])
        if self.kind == "cs":
            return (Identity() + RandomEffects(self.group))._components(evaluator, rows)
        occasions = used_occasions(occasions, self)
        names = [("variances", f"{label} {level}") for level in occasions.levels]
        if self.kind == "us":
            variances = [
                Component(term, name, Diagonal((occasions.codes == code).astype(float)))
                for code, (term, name) in enumerate(names)
            ]
            return variances + pair_covariances(groups, occasions, label, self)
        times = occasions.codes * 1.0 if self.kind == "csh" else coordinate(node, evaluator, rows)
        places, lags = from_group_origins(groups, times[None]), self._lags(groups, occasions, times)
        if self.kind == "toep":
            return Identity()._components(evaluator, rows) + [
                Component("toeplitz", _lag_name(lag), Sparse.from_pairs(*own, 1.0, len(rows)))
                for lag, own in lags.items()
            ]
        correlation: Correlation
        if self.kind == "toeph":
            correlation, shapes = Banded(tuple(lags)), list(map(_lag_name, lags))
        elif self.kind == "csh":
            correlation, shapes = Banded((1.0,)), ["cs"]
        else:
            correlation, shapes = autoregressive(groups, places[0], self), ["ar1"]
        listed = [(f"{self.kind[:-1]} correlation", name, "phi") for name in shapes]
        return kernel_components(
            groups, places, correlation, names, listed, occasions.codes, DIGITS
        )

    def _lags(
        self, groups: Ints, occasions: Factor, times: Floats
    ) -> dict[float, tuple[Ints, Ints]]:
        """Each distance that occurs within a group, shortest first, with its pairs of rows."""
        first, second = np.hstack(list(meetings(groups, occasions, self).values()))
        apart = np.round(np.abs(times[first] - times[second]), DIGITS)
        return {float(d): (first[apart == d], second[apart == d]) for d in np.unique(apart)}


def _lag_name(lag: float) -> str:
    return f"lag {lag:.12g}"
