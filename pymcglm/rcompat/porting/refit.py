"""R's fitted object, fitted again from the data, matrices and options that it holds."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats
from pymcglm._errors import (
    ConvergenceWarning,
    FitWarning,
    InputError,
    listing,
    suggests_keywords,
    unknown,
    warn,
)
from pymcglm._quiet import held_warnings
from pymcglm.api.mcglm import as_result
from pymcglm.api.mcglm_result import McGLMResult
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.syntax import Call, Name, Node, deparse
from pymcglm.design.table import read_column
from pymcglm.design.values import Factor
from pymcglm.moments.model.variances import VARIANCES
from pymcglm.moments.solver.fit import fit_batched
from pymcglm.rcompat.fitting import problem
from pymcglm.rcompat.porting.formulas import RDesign, add_column, same_numbers
from pymcglm.rcompat.porting.judging import gap_in_errors, saved_numbers
from pymcglm.rcompat.porting.language import our_spelling, tree
from pymcglm.rcompat.porting.r_objects import RValue, read_r_file

_NEEDED = ("Regression", "Covariance", "vcov", "list_X", "matrix_pred", "observed", "linear_pred")
_MISSING_AS_ZERO = (
    "R keeps a missing response as a 0 of weight 0, which still enters the covariance, and "
    "pymcglm drops its row"
)


@dataclass(frozen=True)
class Refit:
    fit: McGLMResult
    arguments: dict[str, Any]  # of rcompat.mcglm
    notes: list[str]  # how it was read
    warnings: list[str]


@suggests_keywords
def read_fit(path: str | os.PathLike[str], name: str | None = None) -> McGLMResult:
    """Refit a model that R's mcglm fitted and saved. It needs no R, and runs no code.

    The refit has R's convention, model matrices, names and matrices Z. `crosscheck` compares it
    with R's saved numbers.

    Parameters
    ----------
    path : str or path
        A file from ``saveRDS()`` or ``save()``.
    name : str, optional
        Which fit, if the file has several: ``"fit2"``, or in a list, ``"fits$a"`` or
        ``"fits[[2]]"``.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"read_fit needs a file's path, not {type(path).__name__}.")
    fits = saved_fits(Path(path).expanduser())
    if name is None and len(fits) > 1:
        raise InputError(f"{path} holds several fits: {listing(fits)}. Choose one with name=.")
    if name is not None and name not in fits:
        raise InputError(unknown("fit", name, fits))
    made = refit(fits[name or next(iter(fits))])
    for warning in made.warnings:
        warn(warning, ConvergenceWarning if "did not converge" in warning else FitWarning)
    return made.fit


def saved_fits(path: Path) -> dict[str, RValue]:
    def within(value: RValue, name: str) -> Iterator[tuple[str, RValue]]:
        if value.inherits("mcglm"):
            yield name or "fit", value
        elif value.kind in ("VEC", "LIST"):
            keys = [key for key, _ in value.items()]
            for k, (key, part) in enumerate(value.items(), start=1):
                by_name = key and keys.count(key) == 1
                inner = f"{name}${key}".removeprefix("$") if by_name else f"{name}[[{k}]]"
                yield from within(part, inner)

    if not (fits := dict(within(read_r_file(path), ""))):
        raise InputError(f'{path} holds no fit from mcglm(). In R: saveRDS(fit, "fit.rds").')
    return fits


def refit(saved: RValue) -> Refit:
    if absent := [name for name in _NEEDED if not saved[name]]:
        raise InputError(f"R's fit has no {listing(absent)}. Save the whole of it, unedited.")
    try:
        with held_warnings():  # those of the spellings that are tried and given up
            arguments, notes, cautions, unlike = _arguments(saved)
            numbers = saved_numbers(saved)
            numbers["unlike"] = unlike
    except InputError:
        raise
    except (ValueError, IndexError) as error:
        raise InputError(f"The parts of R's fit do not match one another: {error}.") from None
    fit, warnings = _solved(arguments, numbers)
    if not unlike and not (fit.converged and gap_in_errors(fit, numbers["estimates"]) < 0.01):
        # The equations may have several roots, and the script chose one by its start.
        started = arguments | {"control_initial": _from_estimates(arguments, fit, numbers)}
        with contextlib.suppress(InputError):
            other, said = _solved(started, numbers)
            gaps = [gap_in_errors(each, numbers["estimates"]) for each in (fit, other)]
            if other.converged and (not fit.converged or gaps[1] < 0.9 * gaps[0]):
                fit, warnings, arguments = other, said, started
                notes.append(
                    "Our own start does not reach this root, so R's estimates are the start."
                )
    return Refit(fit, arguments, notes, cautions + warnings)


def _solved(arguments: dict[str, Any], numbers: dict[str, Any]) -> tuple[McGLMResult, list[str]]:
    with held_warnings() as warnings:
        batched, control, _ = problem(**arguments)
        if batched.layout.size != len(numbers["estimates"]):
            raise InputError(
                f"R's fit has {len(numbers['estimates'])} estimates, but its model has "
                f"{batched.layout.size} parameters."
            )
        batched = replace(batched, statement=replace(batched.statement, from_r=numbers))
        return as_result(fit_batched(batched, control, False, "r")), warnings


def _from_estimates(
    arguments: dict[str, Any], fit: McGLMResult, numbers: dict[str, Any]
) -> dict[str, Any]:
    layout, values = fit._fitted.batched.layout, numbers["estimates"]
    fixed = arguments.get("control_initial", {}).get("power", [None] * len(layout.slots))
    return {
        "regression": [values[slot.beta].tolist() for slot in layout.slots],
        "power": [
            values[s.power].tolist() or own for s, own in zip(layout.slots, fixed, strict=True)
        ],
        "tau": [values[slot.tau].tolist() for slot in layout.slots],
        "rho": values[layout.rho].tolist(),
    }


def _arguments(saved: RValue) -> tuple[dict[str, Any], list[str], list[str], str | None]:
    """Those of rcompat.mcglm; notes; warnings; and why the model is not quite R's, if it is not."""
    count = len(saved["list_X"].parts())
    observed = saved["observed"].numbers().reshape(count, -1)
    size, frame = observed.shape[1], saved["data"].frame()
    frame = frame if len(frame) == size else pd.DataFrame(index=pd.RangeIndex(size))
    designs = [
        RDesign(
            saved["linear_pred"][r], saved["list_X"][r], saved["variables"][r], list(frame.columns)
        )
        for r in range(count)
    ]
    _order_text_as_r_did(frame, designs)
    spellings = []
    for design in designs:
        spellings.append(design.spelling(frame))
        frame = spellings[-1].frame
    notes = list(dict.fromkeys(note for each in spellings for note in each.notes))
    cautions = [note for note in notes if "type II" in note]
    if any(design.drops_offset for design in designs):
        cautions.append(
            "R's mcglm ignores offset() in a formula, so this fit has none. Give it as offset=."
        )
    options = _options(saved, frame, count)
    if any(each.contrasts for each in spellings):
        options["contrasts"] = [each.contrasts or None for each in spellings]

    def with_responses(values: Floats, weights: Floats) -> dict[str, Any]:
        own = frame.copy()
        lefts = [_response(d.left, y, own) for d, y in zip(designs, values, strict=True)]
        pairs = zip(lefts, spellings, strict=True)
        arguments = {
            "linear_pred": [deparse(Call("~", (left, each.right))) for left, each in pairs],
            "matrix_pred": [
                [z.sparse() for z in zs.parts()] for zs in saved["matrix_pred"].parts()[:count]
            ],
            **options,
        }
        if (weights != 1).any():
            arguments["weights"] = _expression(weights, "weights", own)
        return arguments | {"data": own}

    weights = (
        saved["weights"].numbers().reshape(count, -1) if saved["weights"] else np.ones((1, size))
    )
    common = weights.max(axis=0)
    if (weights == common).all():
        arguments = with_responses(observed, common)
        if common.all() or _is_accepted(arguments):
            notes += ["As in R, a missing response is a 0 of weight 0."] * (not common.all())
            return arguments, notes, cautions, None
    if ((weights != common) & (weights != 0)).any():
        raise InputError(
            "The responses have different weights, but a weight belongs to a whole row."
        )
    arguments = with_responses(
        np.where(weights == 0, np.nan, observed), np.where(common, common, 1)
    )
    return arguments, notes, [*cautions, f"{_MISSING_AS_ZERO}."], _MISSING_AS_ZERO


def _is_accepted(arguments: dict[str, Any]) -> bool:
    with contextlib.suppress(InputError):
        problem(**arguments)
        return True
    return False


def _order_text_as_r_did(frame: pd.DataFrame, designs: list[RDesign]) -> None:
    for name in list(frame):
        if isinstance(value := read_column(frame, str(name)), Factor) and value.from_text:
            orders = (design.level_order(str(name), list(value.levels)) for design in designs)
            if (order := next(filter(None, orders), None)) and tuple(order) != value.levels:
                frame[name] = pd.Categorical(frame[name], categories=order)


def _options(saved: RValue, frame: pd.DataFrame, count: int) -> dict[str, Any]:
    """Those that are not the defaults. Offsets and trials may add columns to the frame."""
    link, variance, covariance = (
        saved[k].texts()[:count] for k in ("link", "variance", "covariance")
    )
    fixed = [bool(each) for each in saved["power_fixed"].numbers()[:count]]
    offsets, trials, powers = [], [], []
    starts = saved["list_initial"]["power"]
    for r, name in enumerate(variance):
        if name not in VARIANCES:
            raise InputError(unknown("variance", name, VARIANCES))
        shift, size = (saved[key][r].numbers() for key in ("offset", "Ntrial"))
        has_trials = VARIANCES[name].binomial and (size != 1).any()
        offsets.append(_expression(shift, "offset", frame) if shift.any() else None)
        trials.append(_expression(size, "Ntrial", frame) if has_trials else None)
        power = starts[r].numbers() if starts.kind == "VEC" else starts.numbers()[r : r + 1]
        power = power[: len(VARIANCES[name].bases)]
        powers.append(power.tolist() if fixed[r] and (power != 1).any() else None)
    plain = set(link) == {"identity"} and set(variance) == {"constant"}
    correct = saved["con"]["correct"].numbers().all()
    options = {
        "link": None if plain else link,
        "variance": None if plain else variance,
        "covariance": None if set(covariance) == {"identity"} else covariance,
        "offset": offsets if any(offsets) else None,
        "Ntrial": trials if any(trials) else None,
        "power_fixed": None if all(fixed) else fixed,
        "control_initial": {"power": powers} if any(powers) else None,
        "control_algorithm": None if correct else {"correct": False},
    }
    return {name: value for name, value in options.items() if value is not None}


def _gives(node: Node, values: Floats, frame: pd.DataFrame) -> bool:
    with contextlib.suppress(InputError):
        ours, seen = Evaluator(frame).value(node), ~np.isnan(values)
        if isinstance(ours, np.ndarray) and np.array_equal(np.isnan(ours), ~seen):
            return same_numbers(ours[seen], values[seen])
    return False


def _expression(values: Floats, role: str, frame: pd.DataFrame) -> str:
    """A column, or its log, that has R's values; failing that, a new column."""
    values = np.resize(values, len(frame))  # R recycles
    for name in map(str, frame.select_dtypes("number")):
        if _gives(Name(name), values, frame):
            return name
        if _gives(node := Call("log", (Name(name),)), values, frame) and deparse(node) not in frame:
            return deparse(node)
    return add_column(frame, role, values).name


def _response(left: RValue, values: Floats, frame: pd.DataFrame) -> Node:
    node, written = our_spelling(left), tree(left)
    if node is not None and deparse(node) == deparse(written) and _gives(node, values, frame):
        return node
    return add_column(
        frame, written.name if isinstance(written, Name) else deparse(written), values
    )
