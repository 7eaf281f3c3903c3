"""A report's plots of means. Few responses get a figure each, so that it reads on a phone."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from pymcglm.design.syntax import Name
from pymcglm.design.values import as_numbers, take
from pymcglm.documents.document import Picture, Section
from pymcglm.documents.readable import percent
from pymcglm.documents.results.comparing import MOST_LEVELS, Comparison
from pymcglm.documents.results.everything import Results
from pymcglm.documents.results.made import attempt
from pymcglm.documents.results.slopes import crossed_factors
from pymcglm.documents.results.study import terms_of
from pymcglm.fit_protocol import is_likelihood_fit
from pymcglm.inference import scales
from pymcglm.inference.estimable import of_full_rows
from pymcglm.inference.grid import Grid
from pymcglm.inference.prediction import with_intervals

_MOST_ALONE = 2
_POINTS = 25


def in_panels(names: Sequence[str]) -> list[tuple[str, list[str]]]:
    """Each figure's subject, and its responses."""
    if len(names) > _MOST_ALONE:
        return [("each response", list(names))]
    return [(name, [name]) for name in names]


class Drawing:
    def __init__(self, results: Results) -> None:
        self.results, self.study = results, results.study
        self.has_profiles = False

    def add(self, section: Section, caption: str, draw: Callable[[], Any]) -> None:
        if not self.results.options.plots:
            return
        from pymcglm.plots._canvas import offscreen

        with offscreen():
            made = attempt(draw)
        section.pictures += [Picture(caption, made.value)] * (made.value is not None)
        section.text += made.excuse("plot")

    def _caption(self, subject: str, x: str, series: Sequence[str], profile: bool) -> str:
        fit, level = self.results.fit, percent(self.results.options.level)
        self.has_profiles |= profile
        censored = is_likelihood_fit(fit) and not fit._model.scheme.observed.all()
        what = "locations" if is_likelihood_fit(fit) else "means"
        text = f"{'Profile plot: f' if profile else 'F'}itted {what} of {subject} by "
        text += f"{' and '.join([x, *series])}, with {level} intervals"
        if self.study.why_no_rows:
            return f"{text}."
        text += ", over each subject's values" if profile else ", over the data"
        return text + "; a cross is a censored value" * censored + "."

    def _original(self, response: str) -> tuple[scales.Transformation, str, bool]:
        undo = scales.transformation_of(response, self.study.evaluator)
        logged = bool(undo.steps) and (undo.steps[-1][0].ratio or [""])[0] == "ratios"
        return undo, undo.original if undo.steps else response, logged

    def _data(self, response: str, x: Any, series: Sequence[str], profile: bool) -> Any:
        """On the scale of the means. `x` gives each row's place."""
        fit, study = self.results.fit, self.study
        if study.why_no_rows:
            return None
        if is_likelihood_fit(fit):
            y, censored = fit._model.scheme.values, ~fit._model.scheme.observed
        else:
            y, censored = next(o.values for o in study.outcomes if o.name == response), False
        for step, _ in self._original(response)[0].steps:
            y = step.value(y)
        names: Any = ""
        for k, factor in enumerate(map(study.factor, series)):
            names = names + ", " * (k > 0) + np.array([*factor.levels, ""], object)[factor.codes]
        frame = pd.DataFrame({"x": x(), "series": names, "y": y, "censored": censored})
        if profile and study.occasions:
            frame["subject"] = study.group_codes(study.occasions.group)
        return frame.dropna()

    def means(self, section: Section, comparison: Comparison) -> None:
        plan, occasions = comparison.plan, self.study.occasions
        x, series = plan.factor, list(plan.by)
        swapped = occasions is not None and series == [occasions.time]
        if swapped:
            x, series = series[0], [x]
        profile = occasions is not None and x == occasions.time

        def draw(responses: list[str]) -> Any:
            from pymcglm.plots.over_data import Panel, means_over_data

            panels = []
            for response in responses:
                own = comparison.means[comparison.means["response"] == response]
                places, names = (
                    (own["stratum"], own["term"]) if swapped else (own["term"], own["stratum"])
                )
                levels = [k for k in self.study.factors.get(x, ()) if k in set(places)]
                levels = levels or list(dict.fromkeys(places))
                frame = own.assign(x=places.map(levels.index), series=names)
                known = x in self.study.factors
                data = (
                    self._data(response, partial(self._places, x, levels), series, profile)
                    if known
                    else None
                )
                _, title, logged = self._original(response)
                panels.append(Panel(title, levels, frame, data, logged))
            return means_over_data(self.results.fit, panels, x, ", ".join(series))

        for subject, responses in in_panels(plan.responses[:MOST_LEVELS]):
            subject = self._original(subject)[1] if subject in responses else subject
            self.add(section, self._caption(subject, x, series, profile), partial(draw, responses))

    def _places(self, column: str, levels: list[str]) -> Any:
        codes = self.study.factor(column).with_levels(levels).codes
        return np.where(codes < 0, np.nan, codes)

    def _values(self, column: str) -> Any:
        return as_numbers(take(self.study.evaluator.value(Name(column)), self.study.estimates.rows))

    def trends(self, section: Section, column: str, responses: list[str]) -> None:
        """Against a covariate, with a line for each level of a factor that it interacts with."""
        study, means = self.study, [self.study.means[name] for name in responses]
        profile = study.occasions is not None and column == study.occasions.time
        crossed = (
            f for m in means for f, on in crossed_factors(self.results, m, column).items() if on
        )
        shared = [f for f in crossed if all(f in study.factors_of(mean) for mean in means)]
        series = [f for f in shared if len(study.factors[f]) <= MOST_LEVELS][:1]

        def draw(names: list[str]) -> Any:
            from pymcglm.plots.over_data import Panel, means_over_data

            panels = []
            for name in names:
                data = self._data(name, partial(self._values, column), series, profile)
                _, title, logged = self._original(name)
                panels.append(Panel(title, None, self._curves(name, column, series), data, logged))
            return means_over_data(self.results.fit, panels, column, ", ".join(series))

        for subject, names in in_panels(responses):
            subject = self._original(subject)[1] if subject in names else subject
            others = {c for mean in means for t in terms_of(mean) for c in study.columns(t)}
            held = " Other terms are held at their averages." * bool(others - {column, *series})
            caption = self._caption(subject, column, series, profile) + held
            self.add(section, caption, partial(draw, names))

    def profiles(self, section: Section, time: str) -> None:
        """Where no plot of the means has the time on its axis."""
        if self.study.why_no_rows:
            return

        def draw(names: list[str]) -> Any:
            from pymcglm.plots.over_data import Panel, means_over_data

            levels, panels = self.study.factor(time).used_levels(), []
            for name in names:
                data = self._data(name, partial(self._places, time, levels), [], True)
                means = data.groupby("x", as_index=False).agg(estimate=("y", "mean"))
                means = means.assign(series="", letters="", conf_low=np.nan, conf_high=np.nan)
                _, title, logged = self._original(name)
                panels.append(Panel(title, levels, means, data, logged))
            return means_over_data(self.results.fit, panels, time)

        for subject, names in in_panels(self.results.responses[:MOST_LEVELS]):
            subject = self._original(subject)[1] if subject in names else subject
            caption = f"Profile plot: observed means of {subject} by {time}, over each subject's."
            self.add(section, caption, partial(draw, names))

    def _curves(self, response: str, column: str, series: list[str]) -> pd.DataFrame:
        results, mean, values = self.results, self.study.means[response], self._values(column)
        estimates = replace(results.estimates, means=[mean])
        grid = Grid(estimates, mean, {}, True)
        # As a factor with a level at each point, the covariate is spread like any other.
        points = np.linspace(np.nanmin(values), np.nanmax(values), _POINTS)
        grid.points[column], grid.levels[column] = points, list(map(str, range(_POINTS)))
        columns, shared = [column, *series], (results.options.level, results.reference.use_f)
        contrast = of_full_rows(estimates, mean, grid.matrix(columns))
        frame = with_intervals(estimates, mean, contrast, grid.offset(columns), "response", *shared)
        cells = grid.cells(columns)
        frame = self._original(response)[0].undone(frame)
        return frame.assign(
            x=[points[int(c[0])] for c in cells], series=["".join(c[1:]) for c in cells]
        )
