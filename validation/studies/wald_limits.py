"""The known limits of Wald tests, which docs/validation.md states."""

from validation.studies.expectations import failures, margin, together
from validation.studies.study import Row

# The known limits of the grid, as percentages: the range of the sizes over its designs, at each n.
GRID_ROWS = (50, 100, 250, 1000)
_GRID_SIZES = {
    ("rho", "exact"): [(8, 13), (6, 9), (5, 5), (5, 5)],
    ("rho", "r"): [(8, 15), (6, 11), (5, 8), (3, 8)],
    ("a group's tau", "exact"): [(6, 16), (6, 11), (4, 7), (7, 9)],
    ("a group's tau", "r"): [(6, 19), (6, 12), (4, 8), (2, 7)],
    ("tau", "exact"): [(9, 10), (5, 7), (6, 7), (5, 5)],
    ("tau", "r"): [(10, 12), (6, 9), (5, 7), (3, 6)],
    ("binary tau", "exact"): [(0, 0)] * 4,
    ("binary tau", "r"): [(7, 7), (2, 6), (1, 2), (0, 0)],
}
_GRID_POWERS = {
    "beta": [(7, 91), (12, 99), (36, 100), (87, 100)],
    "rho": [(35, 42), (56, 63), (88, 93), (100, 100)],
    "a group's tau": [(0, 3), (25, 37), (88, 94), (100, 100)],
    "tau": [(8, 14), (22, 26), (62, 64), (99.6, 99.8)],
    "binary tau": [(16, 56), (98, 99), (100, 100), (100, 100)],
}
_GRID_MOST_FAILED_IN_R = (27.4, 21.4, 3.4, 0)
_GRID_ERRORS = 4  # so that chance moves none of its 240 rows out
GAUSSIANS = "two Gaussians, 250 groups of 4"
# R's convention in the calibration: the size, and the share of runs with a negative variance.
CALIBRATION_IN_R = {
    (GAUSSIANS, "tau11"): (4.5, 44.2),
    (GAUSSIANS, "tau12"): (69.8, 43.3),
    (GAUSSIANS, "tau21"): (9.1, 30.5),
    (GAUSSIANS, "tau22"): (35.3, 34.3),
    (GAUSSIANS, "rho12"): (4.5, 41.4),
    ("Poisson, mean near 0.4", "tau11"): (0.8, None),
    ("Bernoulli, mean near 0.2", "tau11"): (0.0, None),
}
SIZES_WITHOUT_CR2 = [  # model, CR0 and CR3, in each cell
    (26.4, 12.2, 5.5),
    (9.6, 13.3, 6.7),
    (33.2, 16.2, 7.2),
    (9.0, 12.2, 6.6),
    (29.4, 12.2, 5.2),
    (10.2, 13.2, 6.5),
    (36.5, 15.9, 7.4),
    (11.0, 14.0, 7.2),
]


def grid_verdict(row: Row, runs: int) -> str:
    kind, at, tested = row["parameter"], GRID_ROWS.index(row["n"]), runs - row["failed"]
    if kind == "tau" and row["rows"] == "repeated":
        kind = "a group's tau"
    elif kind == "tau" and row["response"] == "binary":
        kind = "binary tau"

    def judged(what: str, rate: float, low: float, high: float) -> str:
        below, above = (margin(end, tested, _GRID_ERRORS) for end in (low, high))
        if low - below <= rate <= high + above:
            return "ok"
        return f"OFF: {low:g}% to {high:g}% is stated for the {what}"

    low, high = _GRID_SIZES.get((kind, row["convention"]), [(5, 5)] * 4)[at]
    verdicts = [judged("size", row["size"], low, high)]
    if (low, high) != (5, 5):
        verdicts.append(f"known: a size of {low}% to {high}%")
    if row["convention"] == "exact":
        verdicts.append(judged("power", row["power"], *_GRID_POWERS[kind][at]))
        return together(*verdicts, failures(row["failed"], runs))
    lost = 100 * row["failed"] / runs
    return together(*verdicts, judged("failures", lost, 0, _GRID_MOST_FAILED_IN_R[at]))
