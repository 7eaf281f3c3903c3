"""Where each parameter lies in the vector, and the map from working to reported parameters.

The solver works with coefficients of orthonormal bases, and with a tau that multiplies
(mu / typical mu)^power, which untangles it from the power. Users never see these.
"""

import itertools
from collections import Counter
from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy import linalg, sparse

from pymcglm._arrays import Floats, Ints, block_diagonal, record
from pymcglm._implicit import AnyMatrix, Sparse
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.estimator.information import invert_correlation
from pymcglm.moments.model.response import BoundResponse, Form

MANY_RHOS = 250  # from here on, no matrix over them all is formed


@record
class Slot:
    """One response's part of the vector."""

    form: Form
    beta: slice
    power: slice  # empty when the power is fixed
    tau: slice
    beta_transform: Floats
    tau_transform: Floats
    log_centres: Floats  # of the variance's bases; zero unless the power is estimated
    scales: Floats  # 1 for each tau, and 0 for a phi or a range, which has no units of variance

    @property
    def dispersion(self) -> slice:
        return slice(self.power.start, self.tau.stop)

    def powers(self, theta: Floats) -> Floats:
        return theta[self.power] if self.form.fixed_power is None else self.form.fixed_power

    def tau_scale(self, theta: Floats) -> Floats | float:
        if not np.count_nonzero(self.log_centres):
            return 1.0
        exponent = -self.form.covariance.degree * self.log_centres @ self.powers(theta)
        return np.exp(exponent * self.scales)

    def dispersion_jacobian(self, working: Floats) -> Floats:
        of_taus = self.tau_transform * self.tau_scale(working)
        if self.form.fixed_power is not None:
            return of_taus
        rate = -self.form.covariance.degree * self.log_centres
        jacobian = block_diagonal(np.eye(len(rate)), of_taus)
        jacobian[len(rate) :, : len(rate)] = np.outer(
            of_taus @ working[self.tau] * self.scales, rate
        )
        return jacobian


@record
class Layout:
    """Betas by response; then rho; then, by response, free powers and taus."""

    slots: list[Slot]

    @cached_property
    def betas(self) -> int:
        return self.slots[-1].beta.stop

    @cached_property
    def size(self) -> int:
        return self.slots[-1].tau.stop

    @cached_property
    def rho(self) -> slice:
        return slice(self.betas, self.slots[0].power.start)

    @property
    def has_many_rhos(self) -> bool:
        return len(self.pairs[0]) >= MANY_RHOS

    @cached_property
    def pairs(self) -> tuple[Ints, Ints]:
        """The two responses of each rho."""
        order = np.arange(len(self.slots))
        first, second = np.nonzero(order[:, None] < order)
        return first, second

    @cached_property
    def beta_slices(self) -> list[slice]:
        return [slot.beta for slot in self.slots]

    @cached_property
    def beta_owner(self) -> Ints:
        return self._owners(self.beta_slices)

    @cached_property
    def beta_membership(self) -> Floats:
        """1 where a beta belongs to a response."""
        return np.eye(len(self.slots))[self.beta_owner]

    @cached_property
    def dispersion_owner(self) -> Ints:
        """The response of each power and tau."""
        return self._owners([slot.dispersion for slot in self.slots])

    @cached_property
    def powers(self) -> Ints:
        return np.concatenate([np.arange(slot.power.start, slot.power.stop) for slot in self.slots])

    @staticmethod
    def _owners(parts: list[slice]) -> Ints:
        return np.repeat(np.arange(len(parts)), [part.stop - part.start for part in parts])

    def correlation(self, theta: Floats) -> Floats:
        if len(self.slots) == 1:
            return np.array([[1.0]])
        matrix = np.eye(len(self.slots))
        matrix[self.pairs] = matrix[self.pairs[::-1]] = theta[self.rho]
        return matrix

    def precision(self, theta: Floats) -> Floats:
        """The inverse of the correlations."""
        return invert_correlation(self.correlation(theta))

    def reported(self, working: Floats) -> Floats:
        theta = working.copy()
        for slot in self.slots:
            theta[slot.beta] = slot.beta_transform @ working[slot.beta]
            theta[slot.tau] = slot.tau_transform @ working[slot.tau] * slot.tau_scale(working)
        return theta

    def working(self, reported: Floats) -> Floats:
        theta = reported.copy()
        for slot in self.slots:
            theta[slot.beta] = linalg.solve_triangular(slot.beta_transform, reported[slot.beta])
            tau = linalg.solve_triangular(slot.tau_transform, reported[slot.tau])
            theta[slot.tau] = tau / slot.tau_scale(reported)
        return theta

    def jacobian(self, working: Floats) -> AnyMatrix:
        """d reported / d working, which is upper triangular within each response's taus."""
        betas = [slot.beta_transform for slot in self.slots]
        dispersions = [slot.dispersion_jacobian(working) for slot in self.slots]
        rhos = len(self.pairs[0])
        if self.has_many_rhos:
            blocks: list[AnyMatrix] = [*betas, sparse.eye_array(rhos), *dispersions]
            return Sparse(sparse.csr_array(sparse.block_diag(blocks)))
        return block_diagonal(*betas, np.eye(rhos), *dispersions)


def make_layout(outcomes: Sequence[BoundResponse], tau_transforms: Sequence[Floats]) -> Layout:
    next_beta = 0
    position = sum(len(each.mean.names) for each in outcomes) + sum(range(len(outcomes)))
    slots = []
    for outcome, tau_transform in zip(outcomes, tau_transforms, strict=True):
        form, transform = outcome.form, outcome.mean.transform
        centres = np.zeros(len(form.variance.bases))
        beta = slice(next_beta, next_beta + len(transform))
        power = slice(position, position + (len(centres) if form.fixed_power is None else 0))
        tau = slice(power.stop, power.stop + len(tau_transform))
        scales = np.array([part.kind == "tau" for part in outcome.components], float)
        slots.append(Slot(form, beta, power, tau, transform, tau_transform, centres, scales))
        next_beta, position = beta.stop, tau.stop
    return Layout(slots)


def name_parameters(outcomes: Sequence[BoundResponse]) -> list[Parameter]:
    """Readable names and R's codes, in the order of the vector."""

    def named(outcome: BoundResponse, kind: str, term: str, code: str) -> Parameter:
        name = term if kind == "beta" else f"{kind}({term})"
        prefix = f"{outcome.name}:" if len(outcomes) > 1 else ""
        return Parameter(prefix + name, outcome.name, kind, term, code)

    numbered = list(enumerate(outcomes, start=1))
    parameters = [
        named(outcome, "beta", term, f"beta{r}{j}")
        for r, outcome in numbered
        for j, term in enumerate(outcome.mean.names)
    ]
    for (r, first), (s, second) in itertools.combinations(numbered, 2):
        pair = f"{first.name}, {second.name}"
        parameters.append(Parameter(f"rho({pair})", None, "rho", pair, f"rho{r}{s}"))
    for r, outcome in numbered:
        free = outcome.form.variance.bases if outcome.form.fixed_power is None else ()
        listed = [("power", b.name) for b in free] + [(z.kind, z.name) for z in outcome.components]
        counts: Counter[str] = Counter()
        for kind, name in listed:
            counts[kind] += 1
            parameters.append(named(outcome, kind, name, f"{kind}{r}{counts[kind]}"))
    return parameters
