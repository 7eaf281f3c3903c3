"""The changes that might let a failed fit converge, each with the words that ask for it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymcglm._errors import listing
from pymcglm.design.links import LINKS
from pymcglm.moments.estimator.batched import BatchedModel
from pymcglm.moments.model.covariance_links import COVARIANCE_LINKS
from pymcglm.moments.model.response import BoundResponse
from pymcglm.moments.model.variances import VARIANCES
from pymcglm.moments.solver.diagnosis import Cause
from pymcglm.structures.base import Structure, Sum
from pymcglm.structures.fading import AR1, Matern
from pymcglm.structures.grouped import Heteroscedastic, Identity, RandomEffects
from pymcglm.structures.related import CAR, Known
from pymcglm.structures.serial import RandomWalk
from pymcglm.structures.visits import Visits

_SIMPLER = {
    "us": ["toeph", "ar1h", "csh", "cs"],
    "toeph": ["ar1h", "csh", "toep", "cs"],
    "toep": ["cs"],
    "ar1h": ["csh", "cs"],
    "csh": ["cs"],
}


@dataclass(frozen=True)
class Change:
    ours: str  # in the arguments of pymcglm.mcglm
    in_r: str  # in those of rcompat.mcglm
    statement: dict[str, Any] = field(default_factory=dict)
    outcome: Callable[[BoundResponse], BoundResponse] | None = None  # applied to every response


def alternatives(batched: BatchedModel, cause: Cause) -> Iterator[list[Change]]:
    """Lists of like changes, of which one is enough. Those that alter the model least are first."""
    outcomes = batched.model.outcomes
    concerned = [each for each in outcomes if each.name in cause.responses]
    if cause.kind in ("separation", "mean"):
        yield _other_links(outcomes, concerned)
        return
    if batched.system.crossed:
        in_r = "convention='exact' (in pymcglm.mcglm, which takes matrices as structure=Known())"
        yield [Change("convention='exact'", in_r, {"convention": "exact"})]
    yield list(_fixed_powers(outcomes, concerned))
    other = not batched.statement.correct
    yield [
        Change(f"correct={other}", f"control_algorithm={{'correct': {other}}}", {"correct": other})
    ]
    if added := [each for each in concerned if each.form.variance.added_power is not None]:
        # Counts that vary less than the added variance need a negative tau, or none added.
        positive = [each for each in added if each.form.covariance.name != "identity"]
        yield _with_form(outcomes, positive, "covariance", COVARIANCE_LINKS["identity"])
        yield _with_form(outcomes, added, "variance", VARIANCES["tweedie"])
    spread = [each for each in concerned if isinstance(each.structure, Heteroscedastic)]
    linear = [each for each in spread if each.form.covariance.name != "expm"]
    yield _with_form(outcomes, linear, "covariance", COVARIANCE_LINKS["expm"])
    yield list(_simpler_structures(batched, concerned[0], cause))


def _for(outcomes: Sequence[BoundResponse], chosen: Sequence[BoundResponse]) -> str:
    return f" for {listing(each.name for each in chosen)}" if len(outcomes) > 1 else ""


def _on(
    chosen: Sequence[BoundResponse], edit: Callable[[BoundResponse], BoundResponse]
) -> Callable[..., BoundResponse]:
    names = {each.name for each in chosen}
    return lambda outcome: edit(outcome) if outcome.name in names else outcome


def _listed(values: list[Any]) -> str:
    return repr(values if len(values) > 1 else values[0])


def _with_form(
    outcomes: Sequence[BoundResponse], chosen: Sequence[BoundResponse], keyword: str, value: Any
) -> list[Change]:
    edit = _on(chosen, lambda own: replace(own, form=replace(own.form, **{keyword: value})))
    names = [getattr(edit(each).form, keyword).name for each in outcomes]
    ours = f"{keyword}='{value.name}'{_for(outcomes, chosen)}"
    return [Change(ours, f"{keyword}={_listed(names)}", outcome=edit)] if chosen else []


def _other_links(
    outcomes: Sequence[BoundResponse], concerned: Sequence[BoundResponse]
) -> list[Change]:
    """A link that cannot leave the range of the mean, in place of one that can."""
    binomial = concerned[0].form.variance.binomial
    link = LINKS["logit" if binomial else "log"]
    chosen = [
        each
        for each in concerned
        if each.form.variance.binomial == binomial
        and (each.form.link.upper > 1 if binomial else each.form.link is not link)
    ]
    return _with_form(outcomes, chosen, "link", link)


def _fixed_powers(
    outcomes: Sequence[BoundResponse], concerned: Sequence[BoundResponse]
) -> Iterator[Change]:
    free = [each for each in outcomes if each.form.fixed_power is None]
    own = [each for each in concerned if each.form.fixed_power is None]
    for chosen in filter(None, [own, free] if len(own) < len(free) else [free]):
        for value in (1, 2):
            yield _fixed_power(outcomes, chosen, value)


def _fixed_power(
    outcomes: Sequence[BoundResponse], chosen: Sequence[BoundResponse], value: int
) -> Change:
    def fix(own: BoundResponse) -> BoundResponse:
        powers = np.full(len(own.form.variance.bases), float(value))
        return replace(own, form=replace(own.form, fixed_power=powers))

    edit = _on(chosen, fix)
    powers = [edit(each).form.fixed_power for each in outcomes]
    in_r = f"power_fixed={_listed([each is not None for each in powers])}"
    if any((each != 1).any() for each in powers if each is not None):
        values = [None if each is None or not len(each) else each.tolist() for each in powers]
        in_r += f" and control_initial={{'power': {values}}}"
    return Change(f"power={value}{_for(outcomes, chosen)}", in_r, outcome=edit)


def _simpler_structures(
    batched: BatchedModel, outcome: BoundResponse, cause: Cause
) -> Iterator[Change]:
    """For all the responses that share this one's structure."""
    model, parts = batched.model, outcome.components
    names = [part.name for part in parts]
    sharing = [
        each
        for each in model.outcomes
        if repr(each.structure) == repr(outcome.structure)
        and [part.name for part in each.components] == names
    ]
    whose = _for(model.outcomes, sharing)

    def rebuilt(structure: Structure) -> Change:
        def edit(own: BoundResponse) -> BoundResponse:
            components = structure._components(model.evaluator, model.rows)
            return replace(own, structure=structure, components=components)

        is_term = any(isinstance(term, Visits) for term in structure._summands())
        words = f"the covariance {structure!r}" if is_term else f"structure={structure!r}"
        return Change(words + whose, "", outcome=_on(sharing, edit))

    def keeping(kept: list[int], words: str) -> Change:
        edit = _on(sharing, lambda own: replace(own, components=[own.components[k] for k in kept]))
        return Change(f"the structure {words}{whose}", f"matrix_pred {words}{whose}", outcome=edit)

    if not isinstance(outcome.structure, Known):
        yield from map(rebuilt, _simpler(outcome.structure))
    elif len(parts) > 1:
        blamed = [k for p in cause.parameters for k, name in enumerate(names) if f"({name})" in p]
        for dropped in [k for k in dict.fromkeys([*blamed, len(parts) - 1]) if k][:2]:
            kept = [k for k in range(len(parts)) if k != dropped]
            yield keeping(kept, f"without its matrix number {dropped + 1}, '{names[dropped]}',")
        if len(parts) > 2:
            yield keeping([0], "with only its first matrix")


def _simpler(structure: Structure) -> Iterator[Structure]:
    terms = structure._summands()

    def instead(position: int, *others: Structure) -> Structure:
        kept = (*terms[:position], *others, *terms[position + 1 :])
        return kept[0] if len(kept) == 1 else Sum(kept)

    beside = [] if any(isinstance(term, Identity) for term in terms) else [Identity()]
    for position, term in enumerate(terms):
        if isinstance(term, RandomEffects) and term.slopes and term.intercept:
            if term.correlated:
                yield instead(position, replace(term, correlated=False))
            yield instead(position, RandomEffects(term.group))
        elif isinstance(term, CAR) and not term.intrinsic:
            yield instead(position, *beside, replace(term, intrinsic=True))
        elif isinstance(term, RandomWalk) and term.proper:
            yield instead(position, *beside, replace(term, proper=False))
        elif isinstance(term, Visits) and term.kind != "cs":
            yield from (instead(position, replace(term, kind=k)) for k in _SIMPLER[term.kind])
        elif isinstance(term, AR1 | Matern) and len(terms) > 1:
            yield from (term, instead(position, *beside))
        elif isinstance(term, AR1 | Matern) and term.group is not None:
            yield Identity() + RandomEffects(term.group)
    if len(terms) > 2:
        yield from (instead(k) for k in reversed(range(len(terms))) if k or beside)
    if len(terms) > 1 or beside:
        yield Identity()
