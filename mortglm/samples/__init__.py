"""From a user's data to the rows, design matrices and populations that a model works on.

A model reads its data in four steps:

1. `source.Source` holds the data and the formula as the user passed them.
2. `reading.read_sample` copies the columns in use into a `sample.Sample`. If each row is an
   individual life, `lives.LivesSample` takes its place.
3. `checks` raises an error for impossible values, and `plausibility` warns of unlikely ones.
4. `design` and `smooths` turn the right side of a formula into a design matrix.

After the fit, `populations` reads ``at=`` and builds the rows of life tables, plots and forecasts.
"""
