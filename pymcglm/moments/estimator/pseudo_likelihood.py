"""The function l whose gradient in lambda is half the Pearson functions, in the exact convention.

    -2 l = log|C| + r' C^-1 r - s' J^-1 s + log|J|,        s = D' C^-1 r

r, D and the means inside V are held at a fit, and log|J| is there only with the bias correction.
The mean is linear about that fit, so the usual solver finds the maximum: its beta takes up
s' J^-1 s. For a Gaussian model, l is REML's.
"""

import numpy as np

from pymcglm._arrays import Floats, record
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.information import invert_information
from pymcglm.moments.estimator.parameters import Layout
from pymcglm.moments.estimator.sums import Sums
from pymcglm.moments.estimator.whitening import Whitened, whiten


@record
class Anchor:
    """The fit at which the means are held.

    Under weights the bias correction is no gradient, for its J has them and its D' W_i D has not.
    So log|J| gives way to log|K| + tr(tilt K), where K is J without weights and the tilt is
    J^-1 - K^-1 at the fit, which is then still the maximum. Without weights, nothing changes.
    """

    beta: Floats
    tilt: Floats

    def whiten(self, batch: Batch, layout: Layout, theta: Floats) -> Whitened:
        """e_r = L_r^-1 (r - D (beta - the fit's beta)), with all else at the fit's means."""
        white = whiten(batch, layout, np.append(self.beta, theta[layout.betas :]), crossed=False)
        shift = theta[: layout.betas] - self.beta
        for residuals, slot in zip(white.residuals, layout.slots, strict=True):
            residuals -= np.einsum("j,jib->ib", shift[slot.beta], white.gradients[slot.beta])
        return white.filled()

    def bread(self, sums: Sums, layout: Layout, precision: Floats) -> Floats:
        """The gradient of `penalty` in K, which is J^-1 in the bias correction."""
        return invert_information(_plain_information(sums, layout, precision)) + self.tilt

    def penalty(self, sums: Sums, layout: Layout, precision: Floats) -> float:
        """log|K| + tr(tilt K)."""
        plain = _plain_information(sums, layout, precision)
        return float(np.linalg.slogdet(plain)[1] + np.sum(self.tilt * plain))


def anchor_at(theta: Floats, information: Floats, sums: Sums, layout: Layout) -> Anchor:
    plain = _plain_information(sums, layout, layout.precision(theta))
    tilt = invert_information(information) - invert_information(plain)
    return Anchor(theta[: layout.betas], tilt)


def _plain_information(sums: Sums, layout: Layout, precision: Floats) -> Floats:
    complete = precision[layout.beta_owner][:, layout.beta_owner] * sums.plain_gram
    return complete - sums.plain_lost_gram
