"""The statsmodels classes: a model holds a `Specification`, and results hold a `Fit`."""
