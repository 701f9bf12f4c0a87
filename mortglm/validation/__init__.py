"""Comparing, testing and validating whole fits."""
