"""The sections of a report that people read."""
