"""The command `pymcglm report`, and its analysis file. Internal."""
