"""Fitting one model to each group of a long frame."""
