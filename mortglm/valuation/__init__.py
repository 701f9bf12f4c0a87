"""Annuities and insurances: contracts, interest, and their expected present values."""
