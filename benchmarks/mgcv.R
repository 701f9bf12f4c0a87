# Times mgcv for smoothing_speed.py. Usage: Rscript mgcv.R <cells.csv> <fitted.csv>
# The basis and the penalties are those of ps(age, year, segments=(18, 10)).
suppressMessages(library(mgcv))
arguments <- commandArgs(trailingOnly = TRUE)
cells <- read.csv(arguments[1])

knots <- function(x, segments) {
  reach <- diff(range(x))
  min(x) - 0.01 * reach + 1.02 * reach / segments * (-3:(segments + 3))
}
used <- system.time(
  result <- gam(deaths ~ te(age, year, bs = "ps", k = c(21, 13), np = FALSE), data = cells,
                offset = log(exposure), family = poisson, method = "REML",
                knots = list(age = knots(cells$age, 18), year = knots(cells$year, 10)))
)
write.csv(data.frame(rate = fitted(result) / cells$exposure), arguments[2], row.names = FALSE)
cat(used[["user.self"]] + used[["sys.self"]])
