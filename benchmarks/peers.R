# Time one R peer on a table of y and x. Prints the seconds, then the four coefficients.
# Usage: Rscript peers.R {spregmix|regmixEM|flexmix} table.csv seed
suppressMessages({library(mixtools); library(flexmix)})
arguments <- commandArgs(trailingOnly = TRUE)
table <- read.csv(arguments[2])
y <- table$y
x <- table$x
set.seed(as.integer(arguments[3]))
run <- switch(arguments[1],
  spregmix = function() spregmix(y ~ x)$beta,
  regmixEM = function() regmixEM(y, x)$beta,
  flexmix = function() parameters(flexmix(y ~ x, k = 2, control = list(tolerance = 1e-8, iter.max = 1000)))[1:2, ])
# The first call of an S4 method fills caches, which a second fit would not pay for.
if (arguments[1] == "flexmix") invisible(flexmix(y[1:200] ~ x[1:200], k = 2))
invisible(capture.output(seconds <- system.time(coefs <- run())[["elapsed"]]))
cat(seconds, coefs, "\n")
