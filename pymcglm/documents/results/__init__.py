"""The numbers of a report, computed once for all its formats."""
