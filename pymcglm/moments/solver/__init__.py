"""From a start to a root, or to the cause of a failure and advice that works."""
