"""A paragraph of methods for a paper, and what reproduces the report."""

import shlex
from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, replace
from typing import Any

from pymcglm import __version__
from pymcglm.documents.document import Section
from pymcglm.documents.readable import counted, joined, percent
from pymcglm.documents.results.everything import Results
from pymcglm.documents.results.options import Options, Origin
from pymcglm.documents.results.study import terms_of
from pymcglm.documents.sections.sentences import adjustment_name, centre
from pymcglm.documents.sections.summary import test_name
from pymcglm.documents.words import variance_in_words
from pymcglm.fit_protocol import Fit, is_likelihood_fit
from pymcglm.inference.anova import read_type
from pymcglm.likelihood.model.loglik import MAX_ITER
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.model.stated import Response
from pymcglm.structures.base import Description, Structure
from pymcglm.structures.grouped import Identity, RandomEffects
from pymcglm.structures.groups import crossing_label
from pymcglm.structures.visits import Visits

_SERIAL = {
    "us": "an unstructured covariance",
    "cs": "a compound-symmetric covariance",
    "csh": "a heterogeneous compound-symmetric covariance",
    "toep": "a Toeplitz covariance",
    "toeph": "a heterogeneous Toeplitz covariance",
    "ar1h": "a heterogeneous first-order autoregressive covariance",
    "AR1": "a first-order autoregressive covariance",
    "Unstructured": "an unstructured covariance",
}


def methods(results: Results) -> Section:
    model = _likelihood(results) if is_likelihood_fit(results.fit) else _moments(results)
    parts = [*model, *_inference(results), f"The analysis used pymcglm {__version__}."]
    return Section("Methods", [" ".join(parts)])


def _terms(results: Results, response: str) -> str:
    names = [results.study.term_name(t.label) for t in terms_of(results.study.means[response])]
    return joined(names, 30) or "an intercept alone"


def _structure(results: Results, term: Structure) -> str:
    group, time = getattr(term, "group", None), getattr(term, "time", None)
    if isinstance(term, RandomEffects):
        slopes = [term.slopes] if isinstance(term.slopes, str) else list(term.slopes or [])
        effects = ["intercept"] * term.intercept + [f"slope in {x}" for x in slopes if x != "1"]
        groups = map(crossing_label, term._groups(results.study.evaluator))
        return f"a random {joined(effects)} for {' and for '.join(groups)}"
    kind = _SERIAL.get(getattr(term, "kind", type(term).__name__))
    if kind and isinstance(group, str) and time:
        return f"{kind} over {time} within {group}"
    return f"the covariance term {term!r}"


def _form(results: Results, outcome: BoundResponse) -> str:
    form = outcome.form
    text = f"on {_terms(results, outcome.name)}"
    details = [f"a {form.link.name} link"] * (form.link.name != "identity")
    details += ["an offset"] * bool(outcome.mean.offsets)
    if form.variance.bases:
        details.append(f"a variance that {variance_in_words(outcome)}")
    details += [
        _structure(results, t) for t in outcome.structure._summands() if not isinstance(t, Identity)
    ]
    details += [f"the {form.covariance.name} covariance link"] * (
        form.covariance.name != "identity"
    )
    return text + f", with {joined(details)}" * bool(details)


def _moments(results: Results) -> Iterator[str]:
    batched, several = results.fit._fitted.batched, len(results.responses) > 1
    statement, census = batched.statement, batched.census
    yield (
        f"We fitted a {'multivariate ' * several}covariance generalized linear model (Bonat and "
        f"J\N{LATIN SMALL LETTER O WITH STROKE}rgensen, 2016) to {counted(census.rows, 'row')}"
        + f", leaving out {results.fit.n_dropped:,}" * bool(results.fit.n_dropped)
        + "."
    )
    forms: dict[str, list[str]] = {}
    for outcome in results.study.outcomes:
        forms.setdefault(_form(results, outcome), []).append(outcome.name)
    for form, names in forms.items():
        yield f"We regressed {joined(names, 12)} {form}."
    if several:
        yield "The responses were allowed to be correlated."
    if census.has_gaps:
        yield "Every observed value was used, also in rows where another response was missing."
    if statement.weights is not None:
        yield "The rows had sampling weights."
    if held := [f"{p.name} = {p.fixed:g}" for p in batched.parameters if p.fixed is not None]:
        yield f"We fixed {joined(held)}."
    yield (
        "Estimation was by quasi-score and Pearson estimating functions"
        + ", with a REML-type bias correction" * statement.correct
        + ", in the convention of R's mcglm" * (statement.convention == "r")
        + ("." if results.fit.converged else "; it did not converge.")
    )


def _likelihood(results: Results) -> Iterator[str]:
    fit = results.fit
    statement, model = fit._statement, fit._model
    yield (
        f"We fitted the model {statement.formula}, with the error distribution {fit.family!r}"
        + f" and the {model.link.name} link" * (model.link.name != "identity")
        + f", to {counted(fit.nobs, 'row')} by maximum likelihood"
        + ("." if fit.converged else "; it did not converge.")
    )
    if len(model.dispersion.index) > 1:
        link = model.dispersion_link.name
        yield f"The dispersion followed {statement.dispersion}, with the {link} link."
    if statement.censoring is not None:
        failures = counted(int(model.scheme.observed.sum()), "event")
        yield f"The likelihood allowed for censoring ({model.scheme.label}; {failures})."


def _inference(results: Results) -> Iterator[str]:
    options, ratios = results.options, results.ratios
    if results.anova.value is not None:
        name = test_name(results)
        name = name if name.startswith(("Bartlett", "Kenward", "Wald", "F ")) else name.lower()
        kind = f"type {'I' * read_type(options.type)} " * bool(results.study.terms)
        yield (
            f"{'Terms' if results.study.means else 'Parameters'} were tested by {kind}{name}"
            + " (Kenward and Roger, 1997)" * name.startswith("Kenward")
            + (f" ({ratios.draws} simulated samples)" if ratios and ratios.draws else "")
            + ", for each response and jointly" * bool(results.manova.value)
            + f" ({results.joint_test.title()}'s test)" * (results.joint_test not in ("F", "chisq"))
            + "; in so large a sample they agree with F tests" * results.reference.large
            + "."
        )
    if results.estimates.model_based is not None:
        label = results.estimates.covariance_label.replace("independent blocks", "groups")
        yield f"Standard errors were cluster-robust ({label})."
    tables = [each.value for each in (results.structure, results.correlation) if each.value]
    if kinds := {"pseudo-likelihood ratio" if "factor" in t.frame else "Wald" for t in tables}:
        yield f"The covariance was tested by {joined(sorted(kinds))} tests."
    if made := results.comparisons:
        families = (each.adjust for each in made if each.family_size > 1 and each.adjust != "none")
        how = joined(map(adjustment_name, dict.fromkeys(families)))
        within = dict.fromkeys(
            f"{c.plan.factor} within {' and '.join(c.plan.by)}" for c in made if c.plan.by
        )
        yield (
            f"Marginal {centre(results)}s weighted the other factors' levels equally, and were "
            f"compared {f'with adjustment by {how}' if how else 'without adjustment'}."
        )
        if within:
            because = ", having seen the tests of the interactions" * (
                options.by is None and not results.study.occasions
            )
            yield f"We compared {joined(within)}{because}."
    yield f"Intervals are {percent(options.level)} confidence intervals, and tests are two-sided."


def reproduction(fit: Fit, options: Options, origin: Origin) -> Section:
    if origin.command:
        return Section("To reproduce", code=shlex.join(["pymcglm", *origin.command]))
    code = _Code()
    lines = code.of_likelihood(fit) if is_likelihood_fit(fit) else code.of_moments(fit)
    asked = {each.name: getattr(options, each.name) for each in fields(options)}
    asked["plots"], asked["tables"] = True, options.tables or ()
    lines.append(f"fit.report({', '.join(['path', *code.keywords(asked, vars(Options()))])})")
    imports = f"from pymcglm import {', '.join(sorted(code.imports))}"
    supplied = joined(dict.fromkeys(["data", *code.supplied, "path"]), 20)
    return Section(
        "To reproduce",
        [f"In Python, with your own {supplied}:"],
        code="\n".join([imports, "", *lines]),
    )


class _Code:
    """Python for a fit. What is not a short literal is named, and never printed."""

    def __init__(self) -> None:
        self.imports: set[str] = set()
        self.supplied: list[str] = []

    def value(self, value: Any, name: str) -> str:
        if isinstance(value, Structure) and len(terms := value._summands()) > 1:
            return " + ".join(self.value(term, name) for term in terms)
        if isinstance(value, Description) or hasattr(value, "__dataclass_fields__"):
            self.imports.add(type(value).__name__)
            own = [each for each in fields(value) if each.init]
            first = [
                self.value(getattr(value, f.name), f.name) for f in own if f.default is MISSING
            ]
            defaults = {f.name: f.default for f in own if f.default is not MISSING}
            rest = self.keywords({key: getattr(value, key) for key in defaults}, defaults)
            return f"{type(value).__name__}({', '.join([*first, *rest])})"
        if _is_literal(value) and (
            isinstance(value, str) or name not in ("weights", "offset", "trials")
        ):
            return repr(value)
        self.supplied.append(name)
        return name

    def keywords(self, given: Mapping[str, Any], defaults: Mapping[str, Any]) -> list[str]:
        def is_default(key: str, value: Any) -> bool:
            return _is_literal(value) and value == defaults.get(key)

        return [f"{k}={self.value(v, k)}" for k, v in given.items() if not is_default(k, v)]

    def call(self, function: str, arguments: list[str]) -> list[str]:
        self.imports.add(function)
        return [f"fit = {function}(", *(f"    {each}," for each in arguments), ")"]

    def of_moments(self, fit: Fit) -> list[str]:
        statement, choice = fit._fitted.batched.statement, fit._choice
        responses = [self.value(_as_typed(each), "response") for each in statement.responses]
        first = responses[0] if len(responses) == 1 else "[{}]".format(",\n     ".join(responses))
        defaults = {"correct": True, "convention": "exact", "missing": "drop"}
        names = ["weights", "functions", "fixed", *defaults]
        given = {name: getattr(statement, name) for name in names}
        given["fixed"], given["functions"] = given["fixed"] or None, given["functions"] or None
        lines = self.call("mcglm", [first, "data", *self.keywords(given, defaults)])
        if choice.kind != "model":
            cluster = self.keywords({"cluster": choice.cluster}, {})
            lines[-1] += f".with_cov({', '.join([repr(choice.kind), *cluster])})"
        return lines

    def of_likelihood(self, fit: Fit) -> list[str]:
        statement = fit._statement
        extreme = isinstance(statement.family, str) and statement.family in ("minima", "maxima")
        defaults = {"link": "identity", "dispersion": "~ 1", "dispersion_link": "log"}
        names = [*defaults, "start", "censoring", "contrasts", "functions", "max_iter"]
        given = {"extreme" if extreme else "family": statement.family}
        given |= {name: getattr(statement, name) for name in names}
        given["functions"] = given["functions"] or None
        keywords = self.keywords(given, defaults | {"max_iter": MAX_ITER})
        return self.call(
            "gumbel" if extreme else "symmetric", [repr(statement.formula), "data", *keywords]
        )


def _as_typed(response: Response) -> Response:
    """A term such as us(visit | id) has no class of its own: it is written in the formula."""
    terms = response.structure._summands() if response.structure else ()
    rest = [term for term in terms if not isinstance(term, Visits)]
    formula = " + ".join([response.formula, *(repr(t) for t in terms if isinstance(t, Visits))])
    return replace(response, formula=formula, structure=sum(rest[1:], rest[0]) if rest else None)


def _is_literal(value: Any) -> bool:
    if isinstance(value, dict):
        return all(map(_is_literal, [*value, *value.values()]))
    if isinstance(value, list | tuple):
        return len(value) <= 20 and all(map(_is_literal, value))
    return value is None or type(value) in (str, int, float, bool)
