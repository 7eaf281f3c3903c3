"""Which means a report compares, and within what; and those means and comparisons."""

import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymcglm._errors import InputError, listing
from pymcglm.design.matrix import Term
from pymcglm.design.values import level_label
from pymcglm.display.table import Table
from pymcglm.documents.readable import joined
from pymcglm.documents.results.options import listed
from pymcglm.documents.results.ratios import Profile, Ratios
from pymcglm.documents.results.study import terms_of
from pymcglm.documents.results.tests import Tests
from pymcglm.inference import comparisons, largest, scales
from pymcglm.inference.adjust import BY_CORRELATIONS, Adjustment, read_adjustment
from pymcglm.inference.estimates import MeanModel
from pymcglm.inference.letters import compact_letters
from pymcglm.inference.means import Cells, Family, all_cells

MOST_LEVELS = 12  # a factor with more is compared only on request
_MOST_CELLS = 100
_MOST_RESPONSES = 12  # with more, only the clearest are compared
_MOST_PROFILED = 30
WITHHELD = (
    "Holm's and the FDR method have no intervals of their own. These are Bonferroni's, and one "
    "that would contradict its p-value is left out."
)


@dataclass(frozen=True)
class Plan:
    factor: str
    by: tuple[str, ...]
    responses: tuple[str, ...]
    control: str | None = None
    mirror: bool = False  # an earlier plan has the same means, the other way round


def matters(tests: Tests, mean: MeanModel, term: Term) -> bool:
    """Whether to follow an interaction. Over many responses, one small p-value is not enough."""
    study, p_values = tests.study, tests.p_values(term.label)
    if mean.predictor.aliases or (study.occasions and study.occasions.time in study.columns(term)):
        return True
    alpha, count = tests.options.alpha, len(p_values) - (None in p_values)
    return any(p < alpha / (count if key and count > 3 else 1) for key, p in p_values.items())


def _partners(tests: Tests, mean: MeanModel, factor: str) -> tuple[str, ...]:
    study, factors = tests.study, tests.study.factors_of(mean)
    found = dict.fromkeys(
        column
        for term in terms_of(mean)
        if factor in study.columns(term) and len(term.variables) > 1 and matters(tests, mean, term)
        for column in study.columns(term)
        if column in factors and column != factor
    )
    cells = math.prod(len(factors[column]) for column in [factor, *found])
    return tuple(found) if cells <= _MOST_CELLS else ()


def _columns(tests: Tests, names: list[str]) -> list[str]:
    """Raises if one is not a factor of the model."""
    return [":".join(all_cells(tests.estimates, name, None, None)[0].columns) for name in names]


def read_controls(tests: Tests) -> dict[str, str]:
    """A bare level is the control of every factor that has it."""
    given, factors = tests.options.control, tests.study.factors
    if isinstance(given, Mapping):
        pairs: list[tuple[Any, Any]] = list(given.items())
    else:
        several = given if isinstance(given, list | tuple) else [given] * (given is not None)
        pairs = [(None, each) for each in several]
    controls: dict[str, str] = {}
    for name, value in pairs:
        level = level_label(value)
        if name is None and "=" in level and not any(level in own for own in factors.values()):
            name, level = (part.strip() for part in level.split("=", 1))
        among = list(factors) if name is None else _columns(tests, [name])
        if not (having := [column for column in among if level in factors.get(column, ())]):
            levels = listing(each for column in among for each in factors.get(column, ()))
            raise InputError(
                f"The control '{level}' is not a level of a factor of the model."
                + f" Choose from {levels}." * bool(levels)
            )
        controls |= dict.fromkeys(having, level)
    return controls


def plans(tests: Tests) -> list[Plan]:
    options, study, controls = tests.options, tests.study, read_controls(tests)
    strata = _columns(tests, listed(options.by))
    time = study.occasions.time if study.occasions else None
    asked = _columns(tests, listed(options.compare))
    wanted = asked
    if options.compare is None:
        wanted = [f for f, own in study.factors.items() if len(own) <= MOST_LEVELS or f in controls]
        wanted = sorted((f for f in wanted if f not in strata), key=lambda f: f not in controls)
    if strata and not set(wanted) - set(strata):
        raise InputError(f"No other factor is left to compare within {listing(strata)}.")
    found: list[Plan] = []
    for factor in wanted:
        groups: dict[tuple[str, ...], list[str]] = {}
        for mean in study.means.values():
            own = study.factors_of(mean)
            if set(factor.split(":")) <= set(own) or factor in own:
                by = tuple(column for column in strata if column in own and column != factor)
                by = (
                    by
                    if options.by is not None or factor not in own
                    else _partners(tests, mean, factor)
                )
                groups.setdefault(by, []).append(mean.response)
        for by, responses in groups.items():
            if factor == time and by and not asked and factor not in controls:
                continue
            mirror = any({factor, *by} == {each.factor, *each.by} for each in found if by)
            mirror &= not any(study.means[name].predictor.aliases for name in responses)
            shown = responses if asked else _clearest(tests, factor, responses)
            found.append(Plan(factor, by, tuple(shown), controls.get(factor), mirror))
    return found


def least_p(tests: Tests, column: str, response: str) -> float:
    """Of the response's terms that hold this column."""
    terms = [t for t in terms_of(tests.study.means[response]) if column in tests.study.columns(t)]
    p_values = (tests.p_values(term.label).get(response, 1.0) for term in terms)
    return min((p for p in p_values if not np.isnan(p)), default=1.0)


def _clearest(tests: Tests, factor: str, responses: list[str]) -> list[str]:
    kept = sorted(responses, key=lambda name: least_p(tests, factor, name))[:_MOST_RESPONSES]
    return [name for name in responses if name in kept]


def without_contradictions(frame: pd.DataFrame, alpha: float, null: Any = 0.0) -> pd.DataFrame:
    covers = (frame["conf_low"] <= null) & (null <= frame["conf_high"])
    clash = covers & (frame["p_value"] < alpha)
    return frame.assign(**{end: frame[end].mask(clash) for end in ("conf_low", "conf_high")})


class Comparison:
    """One plan's numbers. The letters, the sentences and JSON all come from the same p-values."""

    def __init__(self, tests: Tests, plan: Plan) -> None:
        self.tests, self.plan, options = tests, plan, tests.options
        means = [tests.study.means[name] for name in plan.responses]
        estimates = replace(tests.estimates, means=means)
        self.cells: list[Cells] = all_cells(estimates, plan.factor, plan.by, None)
        self.families = [family for each in self.cells for family in each.families]
        default = "tukey" if plan.control is None else "dunnett"
        self.adjust = read_adjustment(options.adjust or default)
        if self.adjust == "dunnett" and options.control is not None:
            self.adjust = default  # of several factors, only some may have a control
        shared = options.level, tests.reference.use_f
        self.mean_table = comparisons.marginal_means(
            estimates, self.cells, "response", False, "none", *shared
        )
        table = comparisons.pairwise(
            estimates, self.cells, plan.control, self.adjust, False, "link", *shared
        )
        frame, notes = table.frame, table.notes
        self.profiled = len(frame) <= _MOST_PROFILED and not means[0].predictor.aliases
        if self.profiled and tests.profiles:
            frame = self._by_ratios(frame, tests.profiles)
            notes = [*notes[:1], "Tests and intervals are by the likelihood ratio.", *notes[1:2]]
        else:
            self.profiled = False
        agreed = without_contradictions(frame, options.alpha)
        self.withheld = bool(agreed["conf_low"].count() < frame["conf_low"].count())
        self.pair_table = Table(agreed, table.title, [*notes, *[WITHHELD] * self.withheld])

    def _places(self, family: Family) -> list[tuple[int, int]]:
        count = len(family.levels)
        if self.plan.control is None:
            return list(itertools.combinations(range(count), 2))
        base = family.levels.index(self.plan.control)
        return [(j, base) for j in range(count) if j != base]

    def _spans(self) -> list[tuple[Family, slice]]:
        ends = np.cumsum([0, *(len(self._places(family)) for family in self.families)])
        return [(f, slice(ends[k], ends[k + 1])) for k, f in enumerate(self.families)]

    def _by_ratios(self, frame: pd.DataFrame, ratios: Ratios) -> pd.DataFrame:
        """The signed root of each corrected ratio takes the place of Wald's z."""
        estimates, parts = self.tests.estimates, []
        for family, span in self._spans():
            own = frame.iloc[span]
            rows = np.zeros((len(own), len(estimates.values)))
            rows[:, family.mean.positions] = [
                family.matrix[i] - family.matrix[j] for i, j in self._places(family)
            ]
            profiles = [
                ratios.profile(row, estimate, error, self._term(family.mean))
                for row, estimate, error in zip(
                    rows, own["estimate"], own["std_error"], strict=True
                )
            ]
            squares, reference = np.array([each.at_zero() for each in profiles]), None
            if self.adjust == "tukey":
                reference = largest.of_range(len(family.levels))
            elif self.adjust in BY_CORRELATIONS:
                scaled = rows @ estimates.jacobian / own["std_error"].to_numpy()[:, None]
                reference = largest.of_correlated(estimates.variance(scaled))
            how = Adjustment(self.adjust, np.sqrt(squares), np.full(len(own), np.inf), reference)
            levels = special.erf(how.multiples(self.tests.options.level) / np.sqrt(2))
            low, high = np.transpose(list(map(Profile.interval, profiles, levels)))
            p_values = how.p_values(special.chdtrc(1, squares))
            parts.append(
                own.assign(conf_low=low, conf_high=high, statistic=squares, p_value=p_values)
            )
        return pd.concat(parts)

    def _term(self, mean: MeanModel) -> str:
        own = (t.label for t in terms_of(mean) if self.tests.study.columns(t) == [self.plan.factor])
        return next(own, self.plan.factor)

    def kind(self, response: str) -> scales.Comparing:
        return scales.comparing(self.tests.study.means[response], self.tests.study.evaluator)

    @cached_property
    def pairs(self) -> pd.DataFrame:
        """On the response's scale, with the columns first, second and by."""
        parts = []
        for family, span in self._spans():
            if places := self._places(family):
                own = self.kind(family.mean.response).shown(self.pair_table.frame.iloc[span])
                first, second = ([family.levels[pair[k]] for pair in places] for k in (0, 1))
                parts.append(own.assign(first=first, second=second, by=family.by.get("by", "")))
        return pd.concat(parts)

    @cached_property
    def means(self) -> pd.DataFrame:
        """With the columns by, stratum (its levels alone) and letters."""
        letters: list[str] = []
        frame, strata = self.mean_table.frame, []
        for each in self.cells:
            cells, count = each.grid.cells(each.columns), len(each.columns) - len(self.plan.by)
            strata += [", ".join(cells[k][count:]) for f in each.families for k in f.cells]
        for family, span in self._spans():
            own = frame.iloc[len(letters) : len(letters) + len(family.levels)]
            letters += self._letters(own, self.pair_table.frame["p_value"].to_numpy()[span])
        return frame.assign(by=frame.get("by", ""), stratum=strata, letters=letters)

    def _letters(self, means: pd.DataFrame, of_pairs: Any) -> list[str]:
        result = np.full(len(means), "", dtype=object)
        if self.plan.control is None and len(means) <= 50:
            p_values = np.zeros((len(means), len(means)))
            p_values[np.triu_indices(len(means), 1)] = of_pairs
            p_values = p_values + p_values.T + np.eye(len(means))
            shown = means["std_error"].notna().to_numpy()
            shown = shown & ~np.isnan(p_values[:, shown]).any(axis=1)
            differ = p_values[np.ix_(shown, shown)] < self.tests.options.alpha
            result[shown] = compact_letters(means["estimate"].to_numpy()[shown], differ)
        return list(result)

    @property
    def family_size(self) -> int:
        return max(len(self._places(family)) for family in self.families)

    def held(self, response: str) -> str:
        """What else of the model interacts with the factor, and how the comparison treats it."""
        study = self.tests.study
        cells = next(each for each in self.cells if each.mean.response == response)
        terms = (study.columns(term) for term in terms_of(cells.mean))
        others = dict.fromkeys(c for own in terms if self.plan.factor in own for c in own)
        grid, rest = cells.grid, [column for column in others if column not in cells.columns]
        averaged = [c for c in rest if c in grid.levels or len(grid.points[c]) > 1]
        at = [f"{c} = {grid.points[c][0]:.4g}" for c in rest if c not in averaged]
        parts = [f"averaged over {joined(averaged)}"] * bool(averaged)
        return " and ".join(parts + [f"at {', '.join(at)}"] * bool(at))
