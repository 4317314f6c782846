# Freeze R's numbers in reference.json. Run from the project's root, with Debian's
# r-cran-mixtools, r-cran-flexmix and r-cran-jsonlite installed.
suppressMessages({library(mixtools); library(flexmix); library(jsonlite)})
set.seed(1)
panel <- read.csv("tests/reference/simulated_panel.csv")
birds <- subset(read.csv("mixreg_sp/datasets/penguins.csv"), species != "Gentoo" & !is.na(body_mass_g))

by_mixtools <- function(y, x, arbvar = TRUE) {
  # regmixEM's own starts can fail, so scatter them about the least-squares line.
  line <- summary(lm(y ~ x))
  once <- function() {
    beta <- coef(line)[, 1] + 3 * coef(line)[, 2] * matrix(rnorm(2 * nrow(coef(line))), ncol = 2)
    regmixEM(y, x, c(0.5, 0.5), unname(beta), rep(line$sigma, 1 + arbvar), arbvar = arbvar, epsilon = 1e-12)
  }
  capture.output(fits <- replicate(5, once(), simplify = FALSE))
  fit <- fits[[which.max(sapply(fits, `[[`, "loglik"))]]
  o <- order(-fit$lambda)
  sigma <- rep_len(fit$sigma, 2)[o]
  # mixtools has no analytic standard errors, so differentiate the likelihood numerically.
  X <- cbind(1, x); p <- ncol(X); m <- length(fit$sigma)
  params <- c(fit$beta[, o], sigma[1:m], fit$lambda[o][1])
  loglik <- function(t) {
    s <- rep_len(t[2 * p + 1:m], 2); w <- t[length(t)]
    sum(log(w * dnorm(y, X %*% t[1:p], s[1]) + (1 - w) * dnorm(y, X %*% t[p + 1:p], s[2])))
  }
  hessian <- optimHess(params, loglik, control = list(ndeps = 1e-4 * abs(params)))
  list(llf = fit$loglik, params = params, bse = sqrt(diag(solve(-hessian))))
}

# flexmix's EM inflates each scale for its degrees of freedom, so it stops beside the maximum.
# refit() climbs from there to the maximum, and gives its standard errors.
by_flexmix <- function(formula, errors = TRUE, ...) {
  fit <- stepFlexmix(formula, data = panel, k = 2, nrep = 5, verbose = FALSE,
                     control = list(tolerance = 1e-12, iter.max = 5000), ...)
  result <- list(llf = as.numeric(logLik(fit)), prior = prior(fit), coefs = t(parameters(fit)),
                 names = rownames(parameters(fit)),
                 concomitant = t(parameters(fit, which = "concomitant")))
  if (errors) {
    climbed <- refit(fit)
    result$refit <- as.list(climbed@coef)
    result$refit_se <- as.list(setNames(sqrt(diag(climbed@vcov)), names(climbed@coef)))
  }
  result
}

samples <- list(y = panel$y, x = panel$x, skewed = exp(panel$x2), bills = birds$bill_length_mm)
reference <- list(
  versions = list(R = R.version.string, mixtools = format(packageVersion("mixtools")),
                  flexmix = format(packageVersion("flexmix"))),
  mixtools = list(
    penguins = by_mixtools(birds$bill_length_mm, birds$body_mass_g),
    panel = by_mixtools(panel$y, cbind(panel$x, panel$x2)),
    equal_scale = by_mixtools(panel$y, cbind(panel$x, panel$x2), arbvar = FALSE)),
  flexmix = list(
    plain = by_flexmix(y ~ x + x2),
    groups = by_flexmix(y ~ x + x2 | subject),
    concomitant = by_flexmix(y ~ x + x2, concomitant = FLXPmultinom(~z)),
    groups_concomitant = by_flexmix(y ~ x + x2 | subject, concomitant = FLXPmultinom(~z)),
    common = by_flexmix(y ~ x, model = FLXMRglmfix(fixed = ~x2)),
    weights = by_flexmix(y ~ x + x2, errors = FALSE, weights = panel$w)),
  bw_sj = lapply(samples, bw.SJ, nb = 20000, tol = 1e-8),
  bw_nrd0 = lapply(samples, bw.nrd0))
write_json(reference, "tests/reference/reference.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
