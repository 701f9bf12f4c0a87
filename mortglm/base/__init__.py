"""The statsmodels faces of a specification and of a fit."""
