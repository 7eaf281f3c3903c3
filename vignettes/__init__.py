"""Worked analyses. `python -m vignettes` runs them, and refreshes their output and figures."""
