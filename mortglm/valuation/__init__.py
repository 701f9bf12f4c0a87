"""Annuities and insurances: contracts, interest, and their expected present values.

An annuity or an insurance is summed in `payments.Payments.value`. A book of many annuities is read
by `book`, and valued by `annuitants` and `power_series`.
"""
