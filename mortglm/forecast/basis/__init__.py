"""Futures that are made from a given table, or from other futures, and not by a fit.

`projected`, `scaled` and `blended` each hold a `Projector`. They read other futures through
`followed`, and `tables` is where ``LifeTable.project`` starts.
"""
