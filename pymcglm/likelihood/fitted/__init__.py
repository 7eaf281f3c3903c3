"""What follows from a maximum: cumulants, corrected tests, bias and residuals."""
