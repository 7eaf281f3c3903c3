"""Tests and tables, from estimates, their covariance and term metadata. Internal."""
