"""Refuse a structure that the data cannot estimate, whatever the start."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymcglm._errors import InputError, listing
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.estimator.estimating_functions import bias_correction
from pymcglm.moments.estimator.information import invert_information
from pymcglm.moments.estimator.parameters import Slot
from pymcglm.moments.estimator.system import Equations, System
from pymcglm.moments.model.bound import BoundModel
from pymcglm.structures.kernels import kernel_terms


def check_rows_vary(system: System, r: int, model: BoundModel) -> None:
    """Refuse rows on which every matrix has a zero diagonal: no taus can give them a variance."""
    outcome = model.outcomes[r]
    if outcome.form.covariance.name == "expm" or (
        outcome.form.covariance.name == "identity" and outcome.form.variance.added_power is not None
    ):
        return
    if any(kernel_terms(outcome.components)):
        return
    bare = np.zeros(len(model.rows), bool)
    for batch in system.batches:
        bare[batch.rows] = ~batch.space.diagonals(batch.responses[r].matrices).any(axis=0)
    if not bare.any() or bare.all():
        return
    frame, rows = model.evaluator.frame, model.rows[bare]
    which = f"the rows at index {listing(frame.index[rows], 5)}"
    for term in outcome.structure._summands():
        group = getattr(term, "group", None)
        if isinstance(group, str) and group in frame.columns:
            which += f" ({group} {listing(frame[group].iloc[rows].unique(), 5)})"
            break
    raise InputError(
        f"The structure of '{outcome.name}', {outcome.structure!r}, gives no variance to {which}: "
        "all its matrices are zero there, as for a row with no neighbours. Add Identity() to it, "
        "or leave those rows out."
    )


def _only_scales(slot: Slot) -> bool:
    """A lone tau multiplies the whole covariance, so the mean takes only p / N of its variation."""
    form = slot.form
    return (
        len(slot.scales) == 1 and form.variance.added_power is None and form.covariance.degree != 0
    )


def check_identified(system: System, start: Equations, parameters: Sequence[Parameter]) -> None:
    """Refuse a tau whose variation the mean absorbs whole: any value of it fits equally well."""
    layout, sums = system.layout, start.sums
    if all(map(_only_scales, layout.slots)):
        return
    if system.crossed:
        system = replace(system, crossed=False)
        sums = system.sums(start.theta)
    elif sums.lost_cells:  # what the gaps take depends on the rhos
        uncorrelated = start.theta.copy()
        uncorrelated[layout.rho] = 0
        sums = system.sums(uncorrelated)
    apart = (layout.beta_owner[:, None] == layout.beta_owner) * sums.plain_gram
    apart = apart - sums.plain_lost_gram
    absorbed = bias_correction(
        sums, layout, system.pieces, np.eye(len(layout.slots)), invert_information(apart)
    )
    absorbed = np.concatenate([np.zeros(layout.betas), absorbed])
    total = np.concatenate([np.zeros(layout.rho.stop), 2 * sums.plain_traces])
    total[layout.betas :] -= sums.plain_lost_traces
    for slot in layout.slots:
        back = np.linalg.inv(slot.tau_transform).T
        whole, lost = back @ total[slot.tau], back @ absorbed[slot.tau]
        # A matrix with no diagonal has a total of zero, which says nothing.
        counts = abs(whole) > 1e-9 * np.linalg.norm(back, axis=1) * np.linalg.norm(total[slot.tau])
        counts &= [each.fixed is None for each in parameters[slot.tau]]
        for j in np.flatnonzero(counts & (abs(whole - lost) < 1e-9 * abs(whole))):
            raise InputError(
                f"'{parameters[slot.tau.start + j].name}' cannot be estimated, because the formula "
                "already has coefficients for all that it describes. Keep the grouping in the "
                "formula or in the structure, not in both."
            )
