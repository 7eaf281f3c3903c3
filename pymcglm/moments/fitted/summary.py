"""The printed summary of a McGLM."""

from collections.abc import Iterator, Sequence

import pandas as pd

from pymcglm.design.formula import split_formula
from pymcglm.display.table import Summary, Table
from pymcglm.inference.parameters import Parameter
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.structures.grouped import RandomEffects


def summarise(
    fitted: FittedModel, tidy: pd.DataFrame, iterations: int, warnings: Sequence[str]
) -> Summary:
    batched = fitted.batched
    model, statement = batched.model, batched.statement
    census = batched.census
    rows = f"Rows: {census.rows:,} used, {census.incomplete:,} dropped as incomplete"
    if weightless := census.given - census.rows - census.incomplete:
        rows += f", {weightless:,} dropped for a weight of zero"
    facts = [
        *warnings,
        rows + (". With sampling weights, not precisions." if model.weights is not None else "."),
        _missing_values(batched),
        f"Independent blocks: {census.blocks:,}, of up to {census.largest:,} rows."
        * (census.largest > 1),
        _convergence(iterations) * (not warnings),
        f"Convention: {statement.convention}. Bias correction: "
        f"{'on' if statement.correct else 'off'}.",
        *(note for note in tidy.attrs["notes"] if note not in warnings),
        f"Third and fourth moments, for the errors of tau, power and rho: {fitted.moments}."
        * bool(fitted.free.size),
    ]
    count = len(model.outcomes)
    title = f"McGLM with {count} response{'s' * (count > 1)}"
    tables = [Table(pd.DataFrame(), title, list(filter(None, facts)))]
    names = [p.term if p.kind == "beta" else f"{p.kind}({p.term})" for p in batched.parameters]
    names = [
        name + ", fixed" * (p.fixed is not None)
        for name, p in zip(names, batched.parameters, strict=True)
    ]
    shown = tidy.assign(term=names).drop(columns=["response", "kind", "conf_low", "conf_high"])
    families = [r.family for r in statement.responses for _ in split_formula(r.formula)[0]]
    for outcome, family, slot in zip(model.outcomes, families, batched.layout.slots, strict=True):
        own = shown[tidy["response"] == outcome.name]
        notes = [_describe(outcome), *_differences(outcome, family, batched.parameters[slot.tau])]
        tables.append(Table(own, f"Response: {outcome.name}", notes))
    if count > 1:
        tables.append(Table(shown[tidy["kind"] == "rho"], "Correlations between responses"))
    return Summary(tables)


def _missing_values(batched: BatchedModel) -> str:
    census, names = batched.census, [outcome.name for outcome in batched.model.outcomes]
    if census.discarded:
        return (
            f"That discards {census.discarded:,} observed value{'s' * (census.discarded > 1)}, in "
            'rows where another response is missing. To keep them, give missing="available" '
            "(--missing-responses available)."
        )
    counts = ", ".join(f"{name} {n:,}" for name, n in zip(names, census.observed, strict=True))
    return census.has_gaps * (
        f"Values used: {counts}. The others are assumed missing completely at random; if every "
        "response is Gaussian, at random is enough."
    )


def _convergence(iterations: int) -> str:
    if not iterations:
        return "Converged at the start, which already solves the equations."
    return f"Converged in {iterations} iteration{'s' * (iterations > 1)}."


def _describe(outcome: BoundResponse) -> str:
    form = outcome.form
    variance = form.variance.name
    if form.fixed_power is not None and len(form.fixed_power):
        variance += f", power fixed at {' and '.join(f'{p:g}' for p in form.fixed_power)}"
    text = (
        f"Link: {form.link.name}. Variance: {variance}. Structure: {outcome.structure!r}, with the "
        f"{form.covariance.name} link."
    )
    text += " With an offset." * (outcome.mean.offset is not None)
    return text + (
        f" The mean is the probability of '{outcome.success}'." if outcome.success else ""
    )


def _differences(
    outcome: BoundResponse, family: str | None, taus: Sequence[Parameter]
) -> Iterator[str]:
    """From what users of glm and glmer expect."""
    if family and any(tau.fixed is None for tau in taus):
        text = f"Family: {family}. The dispersion is estimated"
        if family in ("poisson", "binomial"):
            text += f", as in quasi{family}"
            text += f"; fixed={{{taus[0].name!r}: 1}} gives glm's errors" * (len(taus) == 1)
        yield text + "."
    terms = outcome.structure._summands()
    if outcome.form.link.name != "identity" and any(isinstance(t, RandomEffects) for t in terms):
        yield "The coefficients are population averages, unlike glmer's, which hold within a group."
