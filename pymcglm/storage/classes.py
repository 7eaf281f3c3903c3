"""The classes of ours that a file may hold, by name. All are plain data."""

import functools

import pymcglm
from pymcglm.design.values import Factor
from pymcglm.display.crosscheck import Crosscheck
from pymcglm.display.table import Summary, Table
from pymcglm.inference.wald import TestResult
from pymcglm.likelihood.families.names import BY_NAME
from pymcglm.likelihood.fitted.lr_tables import LRTest
from pymcglm.likelihood.model.bound import EXTREMES
from pymcglm.simulation.power import PowerTable
from pymcglm.structures.base import Description, Sum
from pymcglm.structures.visits import Visits


@functools.cache
def _classes() -> dict[str, type]:
    public = (getattr(pymcglm, name) for name in dir(pymcglm) if name[0].isupper())
    named = map(type, [*BY_NAME.values(), *EXTREMES.values()])
    tables = Table, Summary, TestResult, LRTest, PowerTable, Crosscheck
    listed = [*(each for each in public if issubclass(each, Description)), *named, *tables]
    return {each.__name__: each for each in [*listed, Sum, Visits, Factor]}


def is_stored_class(cls: type) -> bool:
    return _classes().get(cls.__name__) is cls


def stored_class(name: str) -> type:
    return _classes()[name]
