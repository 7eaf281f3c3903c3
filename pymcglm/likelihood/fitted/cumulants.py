"""Expected derivatives of the log-likelihood, and from them the information, Lawley's epsilon and
the Cox-Snell bias. One engine serves every family; docs/methods.md has the formulas.

In the subscripts below, n is a unit, a to d run over (mu, log scale), and r to v over parameters.
"""

import functools
import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymcglm._arrays import Floats
from pymcglm.likelihood.model.loglik import Likelihood

_ENTRIES_AT_ONCE = 400_000


@dataclass(frozen=True)
class _Units:
    """Some units' moments, and their derivatives of (mu / scale, log scale) in the parameters."""

    table: Floats
    w: Floats | float
    first: Floats  # (n, 2, p)
    second: Floats | None  # (n, 2, p, p)

    def cumulant(self, order: int, derivatives: int = 0) -> Floats:
        """E d^order l, differentiated `derivatives` times: (n, 2, ..., 2), per unit of scale."""
        rates = np.zeros((3, order + 1, len(self.first)))
        rates[: len(self.table)] = np.einsum("ikj,dkjn->din", _operator(order), self.table)
        (value, slope, bend), w, i = rates, self.w, np.arange(order + 1)[:, None]
        by_count = [
            [value],
            [-i * value - w * slope, -slope],
            [
                i**2 * value + (2 * i + 1) * w * slope + w**2 * bend,
                (i + 1) * slope + w * bend,
                bend,
            ],
        ][derivatives]
        # Each entry depends only on how many of its indices are mu.
        own, outer = (_count_of_mu(size) for size in (order, derivatives))
        entries = np.array(by_count)[outer, own.reshape(own.shape + (1,) * derivatives)]
        return np.moveaxis(entries, -1, 0)


@functools.cache
def _count_of_mu(order: int) -> np.ndarray:
    counts = [cell.count(0) for cell in itertools.product((0, 1), repeat=order)]
    return np.reshape(counts, (2,) * order)


@functools.cache
def _operator(order: int) -> Floats:
    """Row i: the derivative i times in mu and the rest in log scale, as weights on z^k h^(j)."""
    weights = np.zeros((order + 1, 5, 5))
    for i in range(order + 1):
        terms = np.array([(-1.0) ** i])
        for _ in range(order - i):
            terms = -np.append((i + np.arange(len(terms))) * terms, 0) - np.append(0, terms)
        powers = np.arange(len(terms))
        weights[i, powers, powers + i] = terms
    return weights


def _units(model: Likelihood, theta: Floats, axes: Floats, curved: bool) -> Iterator[_Units]:
    """The units in chunks, with the parameters running along the columns of `axes`."""
    everyone = model.scheme.units()
    pieces = len(everyone) * max(model.size, 4) ** 2 // _ENTRIES_AT_ONCE + 1
    for rows in np.array_split(everyone, min(pieces, len(everyone))):
        jets = model.centred_jet(theta, rows), model.log_scale_jet(theta, rows)
        scale = np.exp(jets[1].value)
        first, second = np.empty((len(rows), 2, axes.shape[1])), None
        if curved and any(jet.hessian is not None for jet in jets):
            second = np.zeros((*first.shape, axes.shape[1]))
        factors = model.family._sign / scale, np.ones(len(rows))
        for a, part in enumerate((model.location, model.dispersion)):
            own, hessian = axes[part.index], jets[a].hessian
            first[:, a] = factors[a][:, None] * jets[a].gradient @ own
            if second is not None and hessian is not None:
                second[:, a] = factors[a][:, None, None] * (own.T @ hessian @ own)
        yield _Units(*model.scheme.moments(model.family, rows, jets[0].value, scale), first, second)


def _flat(array: Floats) -> Floats:
    """Merge the unit and its first index."""
    return array.reshape(2 * len(array), -1)


def expected_information(model: Likelihood, theta: Floats, axes: Floats | None = None) -> Floats:
    axes = np.eye(model.size) if axes is None else axes
    parts = (
        _flat(each.first).T @ _flat(each.cumulant(2) @ each.first)
        for each in _units(model, theta, axes, curved=False)
    )
    return -functools.reduce(np.add, parts)


def whitening_axes(information: Floats) -> Floats:
    """W with W' information W = I; LinAlgError if there is none."""
    lengths = np.sqrt(np.maximum(np.diag(information), 1e-300))
    root = np.linalg.cholesky(information / np.outer(lengths, lengths))
    return linalg.solve_triangular(root, np.diag(1 / lengths), lower=True).T


@dataclass(frozen=True)
class Expansion:
    epsilon: float
    bias: Floats


def expansion(model: Likelihood, theta: Floats, free: Floats | None = None) -> Expansion:
    """Lawley's epsilon and the bias, of the model whose parameters move only along `free`."""
    free = np.eye(model.size) if free is None else free
    if not free.size:
        return Expansion(0.0, np.zeros(model.size))
    # Along these axes k^rs is -I, so raising an index is only a change of sign.
    axes = free @ whitening_axes(expected_information(model, theta, free))
    fourth, third, slope = 0.0, np.zeros(1), np.zeros(1)
    for each in _units(model, theta, axes, curved=True):
        own_third, own_slope = _third_order(each)
        fourth, third, slope = fourth + _fourth_order(each), third + own_third, slope + own_slope
    k3, k21 = third, slope  # k_rst and k_rs^(t)
    k3_traced, k21_traced, crossed = np.einsum("rtt->r", k3), np.einsum("rtt->r", k21), k21.mT
    epsilon = (
        fourth
        + np.sum(k3 * (k3 / 6 - crossed) + k21 * crossed)
        + k3_traced @ (k3_traced / 4 - k21_traced)
        + k21_traced @ k21_traced
    )
    return Expansion(float(epsilon), axes @ (k21_traced - k3_traced / 2))


def _third_order(units: _Units) -> tuple[Floats, Floats]:
    first, size = units.first, units.first.shape[2]

    def along_parameters(tensor: Floats) -> Floats:
        two = first.mT[:, None] @ tensor @ first[:, None]
        return (_flat(first).T @ _flat(two)).reshape(size, size, size)

    third, slope = along_parameters(units.cumulant(3)), along_parameters(units.cumulant(2, 1))
    if units.second is not None:
        # bent[r, s, t] = K_ab A^a_r B^b_st
        bent = (_flat(units.cumulant(2) @ first).T @ _flat(units.second)).reshape(size, size, size)
        pair = bent + bent.swapaxes(0, 1)
        third, slope = third + pair + bent.swapaxes(0, 2), slope + pair
    return third, slope


def _fourth_order(units: _Units) -> float:
    """k_rrtt / 4 - k_rrt^(t) + k_rt^(rt), contracted unit by unit."""
    first, second = units.first, units.second
    z = first @ first.mT
    straight = units.cumulant(4) / 4 - units.cumulant(3, 1) + units.cumulant(2, 2).swapaxes(2, 3)
    total = np.einsum("nabcd,nab,ncd->", straight, z, z)
    if second is not None:
        k2, k3, k21 = units.cumulant(2), units.cumulant(3), units.cumulant(2, 1)
        traces, flat = np.einsum("narr->na", second), second.reshape(len(second), 2, -1)
        bent = first[:, None] @ second @ first.mT[:, None]  # A^b' B^a A^c
        total += np.einsum("nabc,na,nbc->", k21 - k3 / 2, traces, z)
        total += np.sum((np.moveaxis(k21, 3, 1) - k3) * bent)
        total += np.sum(k2 * (traces[:, :, None] * traces[:, None] / 4 - flat @ flat.mT / 2))
    return float(total)
