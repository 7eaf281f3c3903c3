"""Each group's predicted random effects."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymcglm._arrays import Floats, Ints
from pymcglm._errors import InputError
from pymcglm.design.evaluate import Evaluator
from pymcglm.design.matrix import learn_design
from pymcglm.design.syntax import Node
from pymcglm.inference.estimates import Estimates
from pymcglm.moments.solver.fit import FittedModel
from pymcglm.prediction.evidence import Evidence, fitted_evidence
from pymcglm.prediction.frames import errors_of_betas, without_negatives
from pymcglm.prediction.joined import group_values, label_of
from pymcglm.prediction.relations import Between, Term, effect_covariances, products, terms_of
from pymcglm.prediction.through_effects import Sharing
from pymcglm.structures.grouped import RandomEffects
from pymcglm.structures.groups import crossing_codes, crossing_label


def random_effects(fitted: FittedModel, estimates: Estimates) -> pd.DataFrame:
    evidence = fitted_evidence(fitted, "random_effects()")
    frames = [
        frame
        for r in range(len(fitted.batched.model.outcomes))
        for term in terms_of(fitted, r)
        for frame in _of_term(fitted, estimates, evidence, r, term)
    ]
    if not frames:
        raise InputError(
            "The model has no random effects. Add (1 | id) to its formula; or, for what the other "
            "terms predict, use predict(conditional=True)."
        )
    return pd.concat(frames, ignore_index=True)


def _of_term(
    fitted: FittedModel, estimates: Estimates, evidence: Evidence, response: int, term: Term
) -> Iterator[pd.DataFrame]:
    """b = G Z' C^-1 r."""
    model, structure = fitted.batched.model, term.structure
    if not isinstance(structure, RandomEffects):
        return
    outcome, where = model.outcomes[response], (model.evaluator, model.rows)
    if (link := outcome.form.covariance.name) != "identity":
        raise InputError(
            f"Under the {link} covariance link, the taus of '{outcome.name}' are not variances of "
            "effects, so there are none to predict. Fit with covariance='identity'."
        )
    design = learn_design(structure._effects(model.evaluator), *where)
    names, columns = design.column_names(), design.matrix(*where).T
    matrices = effect_covariances(term, model.evaluator)
    for nodes, matrix in zip(structure._groups(model.evaluator), matrices, strict=True):
        groups = crossing_codes(nodes, *where)
        order, levels = _levels(
            nodes, model.evaluator, model.rows[np.unique(groups, return_index=True)[1]]
        )
        effect, place = np.divmod(np.arange(len(names) * len(order)), len(order))
        variances = np.diag(matrix)[effect]
        found = evidence.of_targets(
            response,
            variances,
            [(order[place], groups)],
            _within(matrix[:, effect], columns, order[place], groups),
            [Sharing(order[place], groups, matrix[:, effect], columns)],
        )
        variance = without_negatives(found.variance, np.abs(variances), outcome.name)
        of_betas = errors_of_betas(fitted, estimates, found.gradient)
        yield pd.DataFrame(
            {
                "response": outcome.name,
                "group": crossing_label(nodes),
                "level": levels[place],
                "term": np.array(names)[effect],
                "estimate": found.shift,
                "std_error": np.sqrt(variance + of_betas**2),
                "conditional_sd": np.sqrt(variance),
            }
        )


def _within(loads: Floats, columns: Floats, of_effects: Ints, of_rows: Ints) -> Between:
    product = products(loads, columns)
    return lambda effects, rows: product(effects, rows) * (of_effects[effects] == of_rows[rows])


def _levels(nodes: list[Node], evaluator: Evaluator, firsts: Ints) -> tuple[Ints, np.ndarray]:
    """The groups in the order of their values, and those values; a crossing's are joined by ':'."""
    if not nodes:
        return np.zeros(1, np.intp), np.array([""], object)
    parts = [group_values(node, evaluator).iloc[firsts] for node in nodes]
    order = np.lexsort([pd.factorize(part, sort=True)[0] for part in reversed(parts)])
    if len(parts) == 1:
        return order, parts[0].to_numpy(object)[order]
    joined = [":".join(map(label_of, values)) for values in zip(*parts, strict=True)]
    return order, np.array(joined, object)[order]
