"""Forecasts and simulated futures, for any model that can describe its rates.

The steps, in order:

1. A fit describes itself as a `rate_model.RateModel`.
2. An `index_projector.IndexProjector` fits a time-series model to each index, and gives paths.
   Linear-Link and `ConvergingTrend` have a `projector.Projector` of their own instead.
3. A `lifelines.Lifeline` takes a period's or a cohort's rates from the paths, and closes them.
4. `projected_tables.ProjectedTables`, the base of `Forecast` and `Simulation`, has the methods that
   turn those tables into life expectancies and present values. It holds a projector for each
   population, on a `population_axis.PopulationAxis`.
"""
