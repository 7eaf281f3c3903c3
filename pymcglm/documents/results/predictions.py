"""A prediction with its inputs, its scale and its interval."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymcglm.design.table import as_frame
from pymcglm.display.table import Table
from pymcglm.documents.readable import percent
from pymcglm.documents.results.study import Study, terms_of
from pymcglm.fit_protocol import Fit, is_likelihood_fit
from pymcglm.inference.scales import transformation_of


class Predictions(Table):
    """The table as `predict` gave it, which JSON keeps, and the same in `full`."""

    def __init__(self, plain: Table, fit: Any, settings: Mapping[str, Any]) -> None:
        super().__init__(plain.frame, plain.title, plain.notes)
        kind, scale = settings.get("interval") or True, settings.get("scale", "response")
        result = fit.predict(**{**settings, "interval": kind})
        given, evaluator = settings.get("new_data"), fit._estimates.evaluator
        data = evaluator.frame.iloc[fit._estimates.rows] if given is None else as_frame(given)
        self.inputs = data[[c for c in _inputs(fit, settings) if c in data]].reset_index(drop=True)
        self.parts: dict[str, pd.DataFrame] = {}
        for column in dict.fromkeys(result.columns.get_level_values(0)):
            quantile = isinstance(column, float)
            name, own = fit._responses()[0] if quantile else column, result[column]
            what = "Location" if is_likelihood_fit(fit) else "Mean"
            what = f"{percent(column)} quantile" if quantile else what
            what = "A new value" if kind == "prediction" else what
            if scale == "dispersion":
                self.parts["Dispersion"] = own
            elif scale == "link":
                self.parts[f"{what} of {name}, on the link scale"] = own
            elif (undo := transformation_of(name, evaluator)).steps:
                own = undo.undone(own.reindex(columns=[*dict.fromkeys([*own, "std_error"])]))
                exact = quantile or kind == "prediction"
                label = f"{what} of {name}, back-transformed to {undo.original}"
                self.parts[f"{what} of {undo.original}" if exact else label] = own
            else:
                self.parts[f"{what} of {name}"] = own
        noun = "prediction" if kind == "prediction" else "confidence"
        self.interval = f"{percent(settings.get('level', 0.95))} {noun} interval"

    @property
    def full(self) -> Table:
        inputs = self.inputs.add_prefix("input ")
        frames = [
            inputs.assign(quantity=label).join(own.reset_index(drop=True))
            for label, own in self.parts.items()
        ]
        return Table(pd.concat(frames, ignore_index=True), self.title, [f"With {self.interval}s."])


def _inputs(fit: Fit, settings: Mapping[str, Any]) -> list[str]:
    """The columns that the prediction reads, and no others."""
    study = Study(fit)
    if is_likelihood_fit(fit):
        nodes = fit._model.location.needs() + fit._model.dispersion.needs()
    else:
        means = study.means.values()
        nodes = [v.node for mean in means for term in terms_of(mean) for v in term.variables]
        nodes += [node for mean in means for node in mean.predictor.offsets]
        if settings.get("conditional"):
            nodes += [node for term in study.structures for node in term._needs(study.evaluator)]
    return list(dict.fromkeys(name for node in nodes for name in study.evaluator.columns(node)))
