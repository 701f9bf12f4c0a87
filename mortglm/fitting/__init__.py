"""A specification (sample, structure, estimator), and the fit that adds its estimate."""
