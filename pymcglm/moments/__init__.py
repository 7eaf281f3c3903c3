"""The McGLM estimator. Internal: use `pymcglm.mcglm`."""
