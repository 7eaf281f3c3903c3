"""Seeded simulation studies of the tests and corrections."""
