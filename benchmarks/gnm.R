# Times gnm for speed.py. Usage: Rscript gnm.R <model> <cells.csv> <fitted.csv>
suppressMessages(library(gnm))
arguments <- commandArgs(trailingOnly = TRUE)
cells <- transform(read.csv(arguments[2]), x = factor(age), t = factor(year), c = factor(year - age))

fit <- function(model) {
  switch(model,
    "lee-carter" = gnm(deaths ~ -1 + x + Mult(x, t), offset = log(exposure), family = poisson,
                       data = cells, verbose = FALSE),
    "lee-carter-eliminate" = gnm(deaths ~ Mult(x, t), eliminate = x, offset = log(exposure),
                                 family = poisson, data = cells, verbose = FALSE),
    "renshaw-haberman" = gnm(deaths ~ -1 + x + Mult(x, t) + c, offset = log(exposure),
                             family = poisson, data = cells, verbose = FALSE))
}

# gnm starts at random, so it is credited with its quickest run that converges.
best <- Inf
for (seed in 1:6) {
  set.seed(seed)
  seconds <- system.time(result <- suppressWarnings(fit(arguments[1])))[["elapsed"]]
  if (isTRUE(result$converged) && seconds < best) {
    best <- seconds
    write.csv(data.frame(rate = fitted(result) / cells$exposure), arguments[3], row.names = FALSE)
  }
}
cat(best)
