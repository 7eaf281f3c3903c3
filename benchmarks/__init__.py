"""Time pymcglm beside its peers. Run `python -m benchmarks --help`."""
