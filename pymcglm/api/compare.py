"""Compare fits by their pseudo-likelihood criteria."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._errors import InputError
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.display.table import Table
from pymcglm.moments.fitted.criteria import criteria
from pymcglm.moments.model.census import Census


def compare(*fits: Any, **named: McGLMResult) -> Table:
    """Tabulate plogLik, pAIC, pBIC and pKLIC for fits of the same responses and rows.

    They come from the Gaussian density of the residuals. A smaller criterion is better.

    Parameters
    ----------
    *fits, **named : McGLMResult
        The fits, or one list or dict of them. Keywords and keys name the rows.

    Examples
    --------
    >>> from pymcglm import datasets, mcglm
    >>> data = datasets.load("poisons")
    >>> one, both = mcglm("time ~ poison", data), mcglm("time ~ poison + treat", data)
    >>> compare(one=one, both=both).frame.set_index("model")["paic"].idxmin()
    'both'
    """
    given = fits[0] if len(fits) == 1 and isinstance(fits[0], Mapping | list | tuple) else fits
    if not isinstance(given, Mapping):
        given = {f"model {number}": fit for number, fit in enumerate(given, start=1)}
    labelled = {str(label): fit for label, fit in [*given.items(), *named.items()]}
    if not labelled or not all(isinstance(fit, McGLMResult) for fit in labelled.values()):
        raise InputError("compare takes fits from mcglm(), as in compare(small=fit1, large=fit2).")
    (first_label, first), records, notes = next(iter(labelled.items())), [], []
    for label, fit in labelled.items():
        if not _same_data(fit._fitted.batched.census, first._fitted.batched.census):
            raise InputError(
                f"'{label}' and '{first_label}' differ in their responses, rows or weights, so "
                "their criteria cannot be compared. Fit both to the same complete rows."
            )
        records.append({"model": label} | asdict(criteria(fit._fitted, weighted=True)))
        notes += [f"{label}: {warning}" for warning in fit._estimates.warnings]
    frame = pd.DataFrame(records).drop(columns="ess")
    notes.insert(0, "From the Gaussian pseudo-likelihood. A smaller pAIC, pBIC or pKLIC is better.")
    return Table(frame, "Comparison of fits", notes)


def _same_data(first: Census, second: Census) -> bool:
    one, other = (np.sort(each.checksums, axis=1) for each in (first, second))
    if first.rows != second.rows or one.shape != other.shape:
        return False
    return np.allclose(one, other, rtol=1e-10, atol=1e-10 * np.sqrt(one[1].max() * first.rows))
