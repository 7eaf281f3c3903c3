"""Turn a fit and a choice of covariance into the estimates that inference works on."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError, check_choice
from pymcglm.inference.estimates import Caution, Estimates, MeanModel, Reference
from pymcglm.moments.estimator.batch import Batch
from pymcglm.moments.estimator.batched import BatchedModel, Shards, Whole
from pymcglm.moments.estimator.godambe import with_regression_block
from pymcglm.moments.estimator.information import invert_information
from pymcglm.moments.estimator.pair_form import in_units
from pymcglm.moments.estimator.whitening import Whitened
from pymcglm.moments.fitted.error_df import error_df
from pymcglm.moments.fitted.kenward_roger import (
    adjusted_covariance,
    changes_for_reml,
    kenward_roger,
)
from pymcglm.moments.fitted.robust import Sandwich, hotelling_df, sandwich
from pymcglm.moments.model.bound import BoundModel
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.structures.groups import Group, group_codes, group_label, group_nodes
from pymcglm.structures.matrices import Diagonal

_LABELS = {
    "model": "model-based",
    "kr": "Kenward-Roger",
    "robust": "CR0",
    "cr2": "CR2",
    "cr3": "CR3",
}

Df = Callable[[Floats], tuple[float, float]]


@dataclass(frozen=True)
class CovarianceChoice:
    kind: str = "model"
    cluster: Group = None

    def __post_init__(self) -> None:
        check_choice("covariance", self.kind, _LABELS)
        if isinstance(self.cluster, list | tuple) and not self.cluster:
            raise InputError("The list of clusters is empty. Name a column, or leave cluster out.")
        if not self.robust and self.cluster is not None:
            raise InputError(
                f"The {_LABELS[self.kind]} covariance has no cluster: it follows the model's "
                "structure. Use 'cr2', or omit it."
            )

    @property
    def robust(self) -> bool:
        return self.kind not in ("model", "kr")


MODEL_BASED = CovarianceChoice()


def make_estimates(fitted: FittedModel, choice: CovarianceChoice) -> Estimates:
    batched = fitted.batched
    model, layout, census = batched.model, batched.layout, batched.census
    covariance, label = fitted.covariance, _LABELS[choice.kind]
    variances = np.abs(np.diag(covariance))
    units = np.sqrt(np.where(variances > 0, variances, 1))

    caution = None
    if choice.robust:
        if batched.census.blocks == 1:
            raise InputError(
                "A robust covariance needs several clusters, but all rows are in one, as the "
                "structure relates them all. Use with_cov('kr'), or fit without a grouping that "
                "crosses the clusters."
            )
        sandwiches = _sandwiches(fitted, choice)
        count = sandwiches.sum(lambda each: each.clusters)
        if count == 1:
            raise InputError("A robust covariance needs several clusters, but all rows are in one.")
        regression = sandwiches.sum(lambda each: each.covariance)
        covariance = with_regression_block(covariance, regression)
        named = group_label(choice.cluster, model.evaluator)
        label += f", over {count:,} " + (f"clusters of {named}" if named else "independent blocks")
        reference = _residual_reference(fitted)
        if choice.kind == "cr2":
            exact = functools.partial(hotelling_df, sandwiches)
            df = _of_betas(fitted, units, exact, count - 1.0)
            reference = Reference("Satterthwaite's df (HTZ)", df, by_default=True)
        else:
            if count < census.rows:
                reference = Reference("df = clusters - 1", lambda rows: (count - 1.0, 1.0))
            caution = _robust_caution(fitted, choice, count)
    elif choice.kind == "kr":
        covariance = with_regression_block(covariance, adjusted_covariance(fitted))
        reference = _kenward_roger_reference(fitted, units, whole=True)
    else:
        # One dispersion for each response's independent rows leaves the residual df.
        simple = census.largest == 1 and len(layout.dispersion_owner) == len(layout.slots)
        reference = (
            _residual_reference(fitted)
            if simple and not batched.system.restriction and not census.has_gaps
            else _kenward_roger_reference(fitted, units, whole=False)
        )
        caution = _model_caution(fitted, units)
    means = [
        _mean_model(model, outcome, slot.beta, census.has_gaps)
        for outcome, slot in zip(model.outcomes, layout.slots, strict=True)
    ]
    fixed = np.array([each.fixed for each in batched.parameters], float)
    return Estimates(
        parameters=batched.parameters,
        values=np.where(np.isnan(fixed), layout.reported(fitted.theta), fixed),
        jacobian=layout.jacobian(fitted.theta) * units * np.isnan(fixed)[:, None],
        covariance=in_units(covariance, units),
        covariance_label=label,
        reference=reference,
        means=means,
        evaluator=model.evaluator,
        rows=model.rows,
        total=batched.total,
        used=census.rows,
        given=census.given,
        warnings=fitted.warnings,
        exact_f=not choice.robust and why_not_linear_model(batched) is None,
        model_based=in_units(fitted.covariance, units) if choice.robust else None,
        caution=None if fitted.failure else caution,
        recall=fitted.recall,
    )


def _mean_model(model: BoundModel, outcome: BoundResponse, beta: slice, gappy: bool) -> MeanModel:
    mean = MeanModel(outcome.name, outcome.on_observed.mean, outcome.form.link, beta)
    return replace(mean, rows=model.rows[outcome.observed], needs=outcome.needs) if gappy else mean


def _of_betas(fitted: FittedModel, units: Floats, exact: Df, otherwise: float | None) -> Df:
    """`exact` serves contrasts of the betas alone. The rest get `otherwise`, or the residual df."""
    betas = fitted.batched.layout.betas

    def df(rows: Floats) -> tuple[float, float]:
        if rows[:, betas:].any():
            return _residual_df(fitted, rows) if otherwise is None else (otherwise, 1.0)
        return exact((rows / units)[:, :betas])

    return df


def _kenward_roger_reference(fitted: FittedModel, units: Floats, whole: bool) -> Reference:
    """Short of the `whole` method, the df ignore the weights, and are Satterthwaite's below 2."""
    census, betas = fitted.batched.census, fitted.batched.layout.betas
    otherwise = census.blocks - 1.0 if census.blocks > 1 else float(census.rows - betas)
    df = _of_betas(
        fitted,
        units,
        lambda rows: kenward_roger(fitted, whole).of(rows, fewest=0 if whole else 2),
        otherwise if census.largest > 1 else None,
    )

    def of_each(rows: Floats) -> Floats:
        dfs, others = np.empty(len(rows)), rows[:, betas:].any(axis=1)
        dfs[others] = [df(row[None])[0] for row in rows[others]]
        if not others.all():
            dfs[~others] = kenward_roger(fitted, whole).of_each((rows / units)[~others, :betas])
        return dfs

    return Reference("Kenward-Roger df", df, whole, of_each)


def _model_caution(fitted: FittedModel, units: Floats) -> Caution:
    changes, betas = changes_for_reml(fitted), fitted.batched.layout.betas
    start = f"Fit with {' and '.join(changes)}, and use" if changes else "Use"
    return Caution(
        lambda rows: error_df(fitted, (rows / units)[:, :betas]),
        betas,
        f'{start} with_cov("kr").',
        despite_f=not fitted.batched.system.correct,
    )


def _robust_caution(fitted: FittedModel, choice: CovarianceChoice, clusters: int) -> Caution:
    batched = fitted.batched
    widest = max(len(slot.beta_transform) for slot in batched.layout.slots)
    df = min(clusters - 1.0, batched.census.rows - widest)
    advice = 'Use with_cov("cr2")' + (
        ", with the same cluster." if choice.cluster is not None else "."
    )
    return Caution(
        lambda rows: np.full(len(rows), df), batched.layout.betas, advice, choice.kind == "robust"
    )


def _residual_reference(fitted: FittedModel) -> Reference:
    return Reference("the residual df", functools.partial(_residual_df, fitted))


def _residual_df(fitted: FittedModel, rows: Floats) -> tuple[float, float]:
    """Values less coefficients, for the response with the fewest among those in the contrast."""
    slots, census = fitted.batched.layout.slots, fitted.batched.census
    used = np.abs(rows).max(axis=0) > 1e-12 * np.abs(rows).max()
    involved = np.array([used[slot.beta].any() or used[slot.dispersion].any() for slot in slots])
    left = census.observed - [len(slot.beta_transform) for slot in slots]
    return float(left[involved].min() if involved.any() else left.min()), 1.0


def keep_sandwich(fitted: FittedModel, choice: CovarianceChoice) -> None:
    """Gather the robust covariance's parts, for a fit that is saved without its rows."""
    if choice.robust:
        fitted.recall(
            _key(choice), lambda: _sandwiches(fitted, choice).sum(Sandwich.compact).as_plain()
        )


def _key(choice: CovarianceChoice) -> str:
    return f"{choice.kind} by {choice.cluster!r}"


def _sandwiches(fitted: FittedModel, choice: CovarianceChoice) -> Shards:
    if _key(choice) in fitted.answers:
        return Whole(Sandwich.from_plain(fitted.answers[_key(choice)]))
    batched, bread = fitted.batched, invert_information(fitted.equations.beta_information)

    def observed_variances(batch: Batch, white: Whitened) -> Floats:
        variances = np.array([own.variances() for own in white.factored])
        return np.sum(
            variances if batch.missing is None else variances * ~batch.missing, axis=(1, 2)
        )

    variances = batched.system.total(observed_variances, fitted.theta)
    units = np.sqrt(variances / batched.census.observed)

    def of_shard(part: FittedModel) -> Sandwich:
        clusters = _cluster_codes(part.batched.model, choice.cluster)
        return sandwich(part, choice.kind, clusters, bread, units)

    regrouped = replace(fitted, batched=batched.clustered_by(choice.cluster))
    return regrouped.shards().map(of_shard).persist()


def _cluster_codes(model: BoundModel, cluster: Group) -> Ints:
    """Each row's cluster; by default, its block."""
    blocks = model.blocks
    if cluster is None:
        codes = blocks.block
    else:
        codes = group_codes(cluster, model.evaluator, model.rows)
        node = group_nodes(cluster, model.evaluator)[0]
        advice = "Every fitted row needs a cluster: fill it in, or fit without those rows."
        model.evaluator.refuse(node, model.rows[codes < 0], "is missing", advice)
        if (codes != codes[blocks.first_rows()][blocks.block]).any():
            raise InputError(
                f"The clusters of '{group_label(cluster, model.evaluator)}' split rows that the "
                "model's structure correlates. Cluster by that grouping, or by a coarser one."
            )
    return codes


def why_not_linear_model(batched: BatchedModel) -> str | None:
    """None if every response is Gaussian with independent rows and one variance."""
    model = batched.model
    if batched.system.restriction:
        return "some parameters of the covariance are fixed"
    if batched.census.has_gaps:
        return "some responses are missing"
    if model.weights is not None:
        return "the rows have weights"
    for outcome in model.outcomes:
        form, first = outcome.form, outcome.components[0].matrix
        if form.link.name != "identity" or form.variance.bases:
            return (
                f"'{outcome.name}' has a {form.link.name} link and a {form.variance.name} variance"
            )
        spread = np.ptp(first.times(np.ones(len(model.rows))))
        alone = isinstance(first, Diagonal) or model.blocks.sizes.max() == 1
        if len(outcome.components) > 1 or not alone or spread > 0:
            return f"the rows of '{outcome.name}' are correlated or differ in variance"
    return None
