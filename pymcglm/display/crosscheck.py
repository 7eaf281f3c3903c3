"""The table of a cross-check."""

from pymcglm.display.table import Table

AGREES, FAILS = "agrees", "FAILS"


class Crosscheck(Table):
    """A table with the columns quantity, r, ours, difference and verdict."""

    @property
    def passed(self) -> bool:
        """Whether R's estimates were compared, and every difference is a known one."""
        estimates = self.frame["verdict"][self.frame["quantity"].str.startswith("estimate")]
        compared = len(estimates) and not estimates.str.startswith("not run").any()
        return bool(compared and (self.frame["verdict"] != FAILS).all())
