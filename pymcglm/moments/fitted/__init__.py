"""What follows from a root: covariances, score tests, residuals and criteria."""
