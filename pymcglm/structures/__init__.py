"""The terms of the matrix predictor. Import them from `pymcglm`."""
