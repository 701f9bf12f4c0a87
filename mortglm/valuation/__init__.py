"""Annuities and insurances: contracts, interest, and their expected present values.

An annuity or an insurance is summed in `payments.Payments.value`, and `lines` says which rates a
life meets. A book is read by `book`, and put on its lines by `members`. Its payments are summed
life by life in `expected`, on many paths at once in `condensed`, and with drawn deaths in `drawn`.
"""
