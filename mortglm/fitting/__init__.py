"""From a model to its estimate. Every model is fitted through these classes.

- `structure.Structure` is the model's equation, and `estimators.Estimator` the way of estimating.
- `specification.Specification` joins those two and a sample into a likelihood.
- `estimation.estimate` maximises that likelihood, and returns a `fit.Fit`.
- The `Fit` computes the statistics, the covariance and the warnings when they are first read.

Parameters have two coordinate systems. The user sees the *reported* parameters. The solver uses the
*working* parameters, a linear transformation in which the design's columns are orthogonal and
equally scaled. `Specification.coordinates` converts between the two.
"""
