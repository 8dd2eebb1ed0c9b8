"""Models of the prediction's bias: a linear fit, and the nonlinear candidates that are stacked on it."""
