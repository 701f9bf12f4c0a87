# Writes the reference numbers of tests/estimates/test_against_emmeans.py as JSON.
# Run: Rscript benchmarks/emmeans.R FILE, where FILE has the bundled Danish data as CSV.
library(emmeans)
cells <- subset(read.csv(commandArgs(TRUE)[1]), year >= 2009 & age >= 70 & age <= 89)
cells$year <- factor(cells$year)

columns <- function(table, ...) unname(as.list(as.data.frame(table)[c(...)]))

results_for <- function(family) {
  fit <- glm(deaths ~ age * sex + age * year + offset(log(exposure)), family, cells,
             control = list(epsilon = 1e-13))
  df <- if (fit$family$family == "poisson") Inf else fit$df.residual
  by_year <- emmeans(fit, ~ sex * year, at = list(age = 85), offset = 0, df = df, type = "response")
  men <- emmeans(fit, ~year, at = list(age = 85, sex = "male"), offset = 0, df = df, type = "response")
  pairs <- contrast(men, "revpairwise")
  set.seed(1)
  list(
    rates = columns(summary(men), 2, 3, 5, 6),
    holm = columns(summary(pairs, adjust = "holm"), 2, 3, 6, 7),
    simultaneous = columns(summary(pairs, adjust = "mvt", infer = TRUE), 5, 6, 9),
    against_mean = columns(summary(contrast(men, "eff"), adjust = "fdr"), 2, 3, 6, 7),
    joint = columns(test(contrast(men, "trt.vs.ctrl1"), joint = TRUE), 1, 3, 4),
    means = columns(summary(emmeans(regrid(by_year), ~sex)), 2, 3),
    geometric_means = columns(summary(emmeans(by_year, ~sex)), 2, 3, 5, 6)
  )
}

results <- list(poisson = results_for(poisson), quasi = results_for(quasipoisson))
cat(jsonlite::toJSON(results, digits = I(10), pretty = TRUE))
