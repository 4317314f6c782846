# Fit flexmix to each table in a csv of name, k, y, x and train. For every row, writes its class
# in a fit to all rows, and its log density in a fit to the training rows; NA if the fit fails.
# Usage: Rscript flexmix.R tables.csv fits.csv
suppressMessages(library(flexmix))
arguments <- commandArgs(trailingOnly = TRUE)
rows <- read.csv(arguments[1])

best_fit <- function(table) {
  set.seed(1)
  stepFlexmix(y ~ x, data = table, k = table$k[1], nrep = 5, verbose = FALSE)
}

log_density <- function(fit, table) {
  # One column for each component that flexmix kept: intercept, slope and sigma.
  p <- as.matrix(parameters(fit))
  parts <- sapply(seq_len(ncol(p)), function(j) dnorm(table$y, p[1, j] + p[2, j] * table$x, p[3, j]))
  log(drop(parts %*% prior(fit)))
}

or_missing <- function(value) tryCatch(value, error = function(e) NA)

fits <- lapply(split(rows, rows$name), function(table) data.frame(
  name = table$name,
  class = or_missing(clusters(best_fit(table))),
  log_density = or_missing(log_density(best_fit(table[table$train == 1, ]), table))))
write.csv(do.call(rbind, fits), arguments[2], row.names = FALSE)
