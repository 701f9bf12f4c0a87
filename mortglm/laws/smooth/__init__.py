"""Smooth terms in a law, and the model `Smooth`."""
