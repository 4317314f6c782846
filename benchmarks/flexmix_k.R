# Print the number of components that flexmix's BIC chooses for y ~ x.
# Usage: Rscript flexmix_k.R table.csv largest_k
suppressMessages(library(flexmix))
arguments <- commandArgs(trailingOnly = TRUE)
set.seed(1)
fits <- stepFlexmix(y ~ x, data = read.csv(arguments[1]), k = seq_len(as.integer(arguments[2])),
                    nrep = 2, verbose = FALSE)
cat(getModel(fits, "BIC")@k)
