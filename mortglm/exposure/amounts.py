"""The columns of a table of deaths that are weighted by amounts, such as pensions."""

DEATHS_AMOUNT = "deaths_amount"
EXPOSURE_AMOUNT = "exposure_amount"
# A death adds its amount to a sum, and so the square of that amount to the sum's variance.
DEATHS_SQUARED = "deaths_amount_squared"
EXPOSURE_SQUARED = "exposure_amount_squared"

AMOUNT_COLUMNS = (DEATHS_AMOUNT, EXPOSURE_AMOUNT, DEATHS_SQUARED, EXPOSURE_SQUARED)
