"""Labelled values with their joint error, and the contrasts, tests and ranks made from them.

Values carry their error in one of two forms: a `delta.Linearised` has their Jacobians in some
`sources.ErrorSource`, and a `draws.Drawn` has samples of them. Every contrast, mean or piece of
arithmetic is a `functions.Function`, which both forms can apply. `estimates.Estimates` adds the
labels, and is what users see. Nothing here knows of mortality.
"""
