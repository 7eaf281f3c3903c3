"""`python -m pymcglm` is the command line."""

import sys

from pymcglm.report.cli import main

if __name__ == "__main__":
    sys.exit(main())
