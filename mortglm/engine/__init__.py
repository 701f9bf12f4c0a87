"""Maximising a criterion over plain arrays: families, the chain rule and Newton's method."""
