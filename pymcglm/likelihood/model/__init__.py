"""What the user stated, bound to the rows, and its log-likelihood."""
