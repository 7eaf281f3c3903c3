"""Fits and tables as files that hold only data. docs/saving.md has the format. Internal."""
