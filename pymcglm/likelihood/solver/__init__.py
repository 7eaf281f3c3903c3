"""From a start to a maximum, or to the cause of a failure."""
