"""A McGLM's predictions given the data, its predicted effects, and its fitted covariance."""
