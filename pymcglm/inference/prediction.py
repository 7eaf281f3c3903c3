"""Fitted means for new rows, with intervals."""

from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import check_choice, check_flag, warn
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.linear import total_offset
from pymcglm.design.table import as_frame
from pymcglm.inference.estimable import warn_of_predictions
from pymcglm.inference.estimates import Contrast, Estimates, MeanModel
from pymcglm.inference.wald import critical_value, single_df

SCALES = ("response", "link")


def interval_kind(interval: object) -> str | None:
    """R's "confidence" or "prediction"; None for no interval."""
    if not isinstance(interval, str):
        check_flag("interval", interval)
        return "confidence" if interval else None
    check_choice("interval", interval, ["confidence", "prediction", "none"])
    return None if interval == "none" else interval


def predict(
    estimates: Estimates, data: Any, scale: str, interval: bool, level: float, use_f: bool
) -> pd.DataFrame:
    check_choice("scale", scale, SCALES)
    evaluator = estimates.evaluator if data is None else estimates.evaluator.on(as_frame(data))
    wanted = estimates.rows if data is None else np.arange(len(evaluator.frame))
    frames = {}
    for mean in estimates.means:
        own = mean.predictor
        rows = wanted if data is None else _complete_rows(mean, evaluator)
        if data is not None:
            estimable = own.estimable(evaluator, rows)
            warn_of_predictions(mean.response, int(np.sum(~estimable)))
            rows = rows[estimable]
        elif mean.needs:  # where a response is missing, so may its offset or its level be
            rows = rows[evaluator.complete(own.offsets)[rows] & own.covers(evaluator, rows)]
        matrix, offset = (
            own.design.matrix(evaluator, rows),
            total_offset(own.offsets, evaluator, rows),
        )
        shift = 0.0 if offset is None else offset
        if interval:
            contrast = estimates.of_mean(mean, matrix)
            frame = with_intervals(estimates, mean, contrast, shift, scale, level, use_f)
            if frame["std_error"].hasnans:
                estimates.explain_vanishing(contrast.rows)
        else:
            eta = matrix @ estimates.values[mean.positions] + shift
            frame = pd.DataFrame({"estimate": eta if scale == "link" else _mean(mean, eta)})
        frames[mean.response] = frame.set_axis(rows).reindex(wanted)
    result = pd.concat(frames, axis=1).set_axis(evaluator.frame.index[wanted])
    return result if interval else result.droplevel(1, axis=1)


def _complete_rows(mean: MeanModel, evaluator: Evaluator) -> np.ndarray:
    own = mean.predictor
    return np.flatnonzero(evaluator.complete([*own.design.predictor.variables, *own.offsets]))


def _mean(mean: MeanModel, eta: Floats) -> Floats:
    with np.errstate(all="ignore"):
        values = mean.link.mean(eta)
    if outside := int(np.isnan(values).sum()):
        warn(
            f"In {outside} rows the linear predictor of '{mean.response}' is outside the range of "
            f"the {mean.link.name} link, so its mean is NaN."
        )
    return values


def with_intervals(
    estimates: Estimates,
    mean: MeanModel,
    contrast: Contrast,
    offset: Floats | float,
    scale: str,
    level: float,
    use_f: bool,
) -> pd.DataFrame:
    """Intervals are built on the link scale, and their ends carried to the response scale."""
    known = ~np.isnan(contrast.values)
    rows, eta = contrast.rows[known], (contrast.values + offset)[known]
    errors, dfs = estimates.standard_errors(rows), single_df(estimates, rows, use_f)
    margin = errors * critical_value(level, dfs)
    ends = np.array([eta - margin, eta + margin])
    if scale == "response":
        with np.errstate(all="ignore"):
            if mean.link.one_sided:  # an interval stops where the link's branch does
                ends = np.where(ends * eta > 0, ends, np.copysign(1e-200, eta))
            ends = np.sort(mean.link.mean(ends), axis=0)
            ends = np.where(np.abs(ends) >= 1e99, np.copysign(np.inf, ends), ends)
            errors = errors * np.abs(mean.link.slope(eta))
        eta = _mean(mean, eta)
    frame = pd.DataFrame(
        {"estimate": eta, "std_error": errors, "conf_low": ends[0], "conf_high": ends[1]}
    )
    frame = frame.assign(den_df=dfs) if use_f else frame
    return frame.set_axis(np.flatnonzero(known)).reindex(range(len(known)))
