"""Evidence that pymcglm's numbers are right. Run `python -m validation --help`."""
