"""Advise on a failed fit: try each change that might help, and name those that converge."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymcglm._errors import InputError
from pymcglm._quiet import held_warnings
from pymcglm.moments.estimator.batched import BatchedModel, from_model
from pymcglm.moments.model.bound import distinct_matrices
from pymcglm.moments.solver.attempt import Control, attempt
from pymcglm.moments.solver.changes import Change, alternatives
from pymcglm.moments.solver.diagnosis import Cause
from pymcglm.structures.blocks import partition

_TRIAL_ITERATIONS = 100
_LONG_TRIAL = 500
_MOST_NAMED = 3
# Beyond these, an iteration takes more than a few hundredths of a second.
_CHEAP_ROWS = 1e6  # rows x parameters
_CHEAP_BLOCKS = 1e8  # rows x block size^2 x parameters of the covariance


def advise(batched: BatchedModel, control: Control, cause: Cause, in_r: bool) -> str:
    """`in_r` asks for the spelling of rcompat."""
    if not _is_cheap(batched):
        untried = [likes[0] for likes in alternatives(batched, cause) if likes]
        options = ["a larger max_iter"] * (cause.kind == "limit")
        options += [change.in_r if in_r else change.ours for change in untried]
        why = batched.why_slow or "large"
        start = f"These may help, but were not tried, because the data are {why}"
        return f"{start}: {'; '.join(each.rstrip(',') for each in options)}." if options else ""
    options = []
    with held_warnings():
        for words, enough in _that_converge(batched, control, cause, in_r):
            options.append(words)
            if enough or len(options) == _MOST_NAMED:
                break
    if options:
        return f"In a trial, it converged with {'; or with '.join(options)}."
    if cause.kind == "separation":
        return ""
    return "None of the simple changes that were tried converged: the model may need more data."


def _is_cheap(batched: BatchedModel) -> bool:
    census, layout = batched.census, batched.layout
    cubes = census.squared_sizes * census.largest * (layout.size - layout.betas)
    small = census.rows * layout.size <= _CHEAP_ROWS and cubes <= _CHEAP_BLOCKS
    return small and not batched.why_slow


def _that_converge(
    batched: BatchedModel, control: Control, cause: Cause, in_r: bool
) -> Iterator[tuple[str, bool]]:
    """The words for each change that converges, and whether it leaves the model as it is."""

    def limit(needed: int) -> str:
        count = 50 * (needed // 50 + 1)
        return f"control_algorithm={{'max_iter': {count}}}" if in_r else f"max_iter={count}"

    if cause.kind == "limit":
        longer = replace(control, max_iter=max(_LONG_TRIAL, 2 * control.max_iter))
        if (needed := _iterations(batched, longer)) is not None:
            yield limit(needed), True
    started = control.start is not None and len(control.start) > 0
    unstarted = "no starting values of your own"
    brief = replace(control, max_iter=_TRIAL_ITERATIONS)
    automatic = [[Change(unstarted, unstarted, outcome=lambda same: same)]] * started
    for likes in [*automatic, *alternatives(batched, cause)]:
        for change in likes:
            # The user's start is for the model that they gave.
            own = brief if change.outcome is None else replace(brief, start=None)
            if (needed := _iterations(batched, own, change)) is not None:
                words = [(change.in_r if in_r else change.ours).rstrip(",")]
                words += [unstarted] * (started and own.start is None and words != [unstarted])
                words += [limit(needed)] * (needed > control.max_iter)
                yield " and ".join(words), words[0] == unstarted
                break


def _iterations(
    batched: BatchedModel, control: Control, change: Change | None = None
) -> int | None:
    """How many the fit needs, or None if it fails."""
    try:
        tried = attempt(batched if change is None else _changed(batched, change), control)
    except (InputError, np.linalg.LinAlgError):
        return None
    return None if tried.cause else len(tried.solution.path) - 1


def _changed(batched: BatchedModel, change: Change) -> BatchedModel:
    model = batched.model
    if change.outcome is not None:
        outcomes = list(map(change.outcome, model.outcomes))
        blocks = partition(distinct_matrices(outcomes), len(model.rows))
        model = replace(model, outcomes=outcomes, blocks=blocks)
    return from_model(replace(batched.statement, **change.statement), model)
