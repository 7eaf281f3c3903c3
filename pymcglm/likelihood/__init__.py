"""Symmetric and Gumbel models by maximum likelihood. Internal: import from `pymcglm`."""
