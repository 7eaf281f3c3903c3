"""Warn where a model's statement would mean another model in R, lme4, statsmodels or pyfixest."""

from collections.abc import Iterator

import numpy as np

from pymcglm._arrays import Ints
from pymcglm._errors import warn
from pymcglm.design import lookalikes
from pymcglm.design.evaluate import Evaluator, Total
from pymcglm.design.formula import split_formula
from pymcglm.design.functions import PROPORTION
from pymcglm.design.syntax import Call, Node, deparse
from pymcglm.moments.model.bound import BoundModel
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.model.rows import needed_nodes
from pymcglm.moments.model.stated import Response, StatedModel
from pymcglm.structures.groups import Group, group_codes


def warn_of_lookalikes(statement: StatedModel, model: BoundModel, total: Total | None) -> None:
    """`total` sums over all the rows. It is None for rcompat, whose weights are as in R."""
    evaluator, outcomes = model.evaluator, iter(model.outcomes)
    messages: list[str] = []
    for response in statement.responses:
        nodes, right = split_formula(response.formula)
        messages += lookalikes.in_response(nodes[0]) if len(nodes) == 1 else []
        messages += lookalikes.in_terms(right, evaluator.frame.columns)
        for _ in nodes:
            outcome = next(outcomes)
            messages += _half_a_family(response, outcome)
            messages += _two_binary_responses(response, nodes[0], model)
            messages += [
                m for term in outcome.structure._summands() for m in term._doubts(evaluator)
            ]
    needs, _, weights = needed_nodes(statement.responses, evaluator, statement.weights)
    messages += lookalikes.in_expressions(needs, evaluator)
    if total and weights is not None:
        messages += _counts_as_weights(total, weights)
    for message in dict.fromkeys(messages):
        warn(message)


def _half_a_family(response: Response, outcome: BoundResponse) -> Iterator[str]:
    """A GLM family brings its link, and a link such as logit its variance. Here neither does."""
    link, variance = outcome.form.link, outcome.form.variance
    if response.link is None and response.variance not in (None, "constant"):
        usual = "logit" if variance.binomial else "log"
        other = f", or link='{link.name}' to keep this one" * (usual != link.name)
        yield (
            f"'{outcome.name}' has the variance {variance.name} but no link, so it gets the "
            f"{link.name} link. Give link='{usual}'{other}."
        )
    unstated = response.variance is None and link.upper == 1 and not variance.binomial
    if unstated and np.isin(outcome.values[outcome.observed], (0, 1)).all():
        yield (
            f"'{outcome.name}' has the {link.name} link but no variance function, so its variance "
            "is constant. Give variance='binomialP', or variance='constant' to keep this one."
        )


def _two_binary_responses(response: Response, node: Node, model: BoundModel) -> Iterator[str]:
    if response.family and isinstance(node, Call) and node.function == PROPORTION:
        counts = np.array([model.evaluator.numbers(n, model.rows, "counts") for n in node.args])
        if counts.max() == 1 and counts.sum(axis=0).max() == 2:
            first, second = map(deparse, node.args)
            yield (
                f"With a binomial family, cbind({first}, {second}) is successes and failures, as "
                f"in glm. For two yes/no responses, list them: ['{first} ~ ...', '{second} ~ ...']."
            )


def _counts_as_weights(total: Total, node: Node) -> Iterator[str]:
    def tally(evaluator: Evaluator, rows: Ints) -> Ints:
        weights = evaluator.numbers(node, rows, "weights")
        return np.count_nonzero([weights > 1, weights % 1], axis=1)

    above_one, fractions = total(tally)
    if above_one and not fractions:
        yield (
            "The weights are whole numbers, but they are sampling weights, and not frequencies: "
            "the sample size is the number of rows. For counts of successes, fit the proportion "
            "with trials=. For other frequencies, repeat the rows. If they are sampling weights, "
            "divide them by their mean."
        )


def warn_of_two_way(cluster: Group, model: BoundModel) -> None:
    """sandwich and statsmodels read two clusters as two-way clustering."""
    if cluster is None or isinstance(cluster, str):
        return
    groups = [group_codes(each, model.evaluator, model.rows) for each in [cluster, *cluster]]
    if len(cluster) > 1 and groups[0].max() > min(codes.max() for codes in groups[1:]):
        warn(
            f"The list {list(cluster)!r} means the crossing, with a cluster for each combination. "
            f"It is not two-way clustering. For the crossing, write '{':'.join(cluster)}'."
        )
