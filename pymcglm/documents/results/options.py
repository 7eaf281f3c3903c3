"""What the user asks of a report."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from pymcglm._errors import InputError, check_flag, check_level
from pymcglm.display.table import Table
from pymcglm.fit_protocol import Fit, is_moment_fit
from pymcglm.inference.adjust import read_adjustment
from pymcglm.inference.anova import read_type
from pymcglm.inference.multivariate import STATISTICS
from pymcglm.inference.wald import uses_f


@dataclass(frozen=True)
class Options:
    """The keywords of `fit.report`."""

    title: str | None = None
    type: int | str = 2
    test: str | None = None
    level: float = 0.95
    compare: str | Sequence[str] | None = None
    adjust: str | None = None
    tables: Sequence[Table] = ()
    plots: bool = True
    by: str | Sequence[str] | None = None
    control: str | float | Mapping[str, Any] | Sequence[str] | None = None

    @property
    def classical(self) -> bool:
        """Whether the test is one of the classical MANOVA's."""
        return str(self.test).lower() in STATISTICS

    @property
    def alpha(self) -> float:
        return round(1 - self.level, 12)

    def check(self, fit: Fit) -> None:
        """A table that does not apply becomes a remark, so a wrong option is refused first."""
        read_type(self.type)
        check_level(self.level)
        check_flag("plots", self.plots)
        if self.adjust is not None:
            read_adjustment(self.adjust)
        if not self.classical:
            uses_f(fit._estimates, self.test)
        elif is_moment_fit(fit):
            fit.manova(self.type, test=self.test)
        else:
            raise InputError(f"The {self.test} test is for a MANOVA. Use 'chisq' or 'F'.")
        if not isinstance(self.tables, list | tuple) or not all(
            isinstance(table, Table) for table in self.tables
        ):
            raise InputError("tables is a list of tables, such as [fit.wald_test('x = 0')].")


@dataclass(frozen=True)
class Origin:
    """What the command line knows, and a fit does not."""

    command: Sequence[str] = ()
    warnings: Sequence[str] = ()  # that fitting gave
    chose_cov: bool = False


def listed(given: str | Sequence[str] | None) -> list[str]:
    return [given] if isinstance(given, str) else list(given or [])
