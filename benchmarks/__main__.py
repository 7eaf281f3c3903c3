"""Time pymcglm beside each installed peer, after checking that the answers agree."""

import argparse
import importlib
import os
import sys
from pathlib import Path

NAMES = {
    "against_r": ["reference", "geepack"],
    "against_python": ["gee", "glm", "pypi", "responses", "imports"],
    "scale": ["rows", "low_rank", "field", "likelihood"],
    "mixed": ["crossed", "slopes", "large_groups"],
    "repeated": ["unstructured", "serial", "missing"],
    "cluster": ["dask"],
    "reading": ["csv"],
}


def main() -> int:
    homes = {name: module for module, names in NAMES.items() for name in names}
    parser = argparse.ArgumentParser("python -m benchmarks", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"by default all of {', '.join(homes)}")
    parser.add_argument(
        "--reference",
        type=Path,
        default=Path(__file__).parent.parent / "validation/answers",
        help="a folder of saved R fits",
    )
    parser.add_argument("--pypi-python", help="a Python that has the PyPI package mcglm")
    parser.add_argument("--threads", default="1", help="for every side; 1 by default")
    options = parser.parse_args()
    if others := set(options.names) - set(homes):
        parser.error(f"unknown benchmark {min(others)}")
    # Before numpy and R load, which is when they read these.
    os.environ.update(
        dict.fromkeys(
            ["OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"], options.threads
        )
    )
    print("| Work | Ours | Beside | Ratio | Target | Met |\n|---|---|---|---|---|---|")
    missed = False
    for name in options.names or homes:
        for line in getattr(importlib.import_module(f"benchmarks.{homes[name]}"), name)(options):
            met = "" if line.met is None else "yes" if line.met else "NO"
            print(
                "|",
                " | ".join([line.work, line.ours, line.peer, line.ratio, line.target, met]),
                "|",
                flush=True,
            )
            missed |= met == "NO"
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
