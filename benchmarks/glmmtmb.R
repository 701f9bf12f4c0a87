# Usage: Rscript glmmtmb.R CELLS.csv. Prints the CPU time, and the two standard deviations.
suppressMessages(library(glmmTMB))
cells <- read.csv(commandArgs(TRUE)[1])
cells$region <- factor(cells$region)

# The columns of re(region, curve=age): nine cubic B-splines, less their values at the oldest age,
# in the first differences of their coefficients.
ends <- range(cells$age)
knots <- ends[1] - 0.01 * diff(ends) + 1.02 * diff(ends) / 6 * (-3:9)
splines <- splines::splineDesign(knots, cells$age)
pinned <- sweep(splines, 2, splines::splineDesign(knots, ends[2]))
cells$curve <- pinned %*% outer(1:9, 1:8, ">")

start <- proc.time()
fit <- glmmTMB(
  deaths ~ age + offset(log(exposure * standard)) + (1 | region) + diag(0 + curve | region),
  cells, poisson, REML = TRUE, map = list(theta = factor(c(1, rep(2, 8))))
)
used <- proc.time() - start
cat(used[["user.self"]] + used[["sys.self"]], exp(fit$fit$par), "\n")
