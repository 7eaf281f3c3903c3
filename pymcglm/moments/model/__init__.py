"""What the user stated, bound to the rows."""
