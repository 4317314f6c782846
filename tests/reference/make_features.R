# Freeze R's numbers for censoring, changing scales, sampling weights and restrictions in
# features.json. Run from the project's root, with Debian's r-cran-survival, r-cran-nlme,
# r-cran-survey, r-cran-flexmix and r-cran-jsonlite installed.
suppressMessages({library(survival); library(nlme); library(survey); library(flexmix); library(jsonlite)})
set.seed(1)
panel <- read.csv("tests/reference/simulated_panel.csv")
panel$cubed <- panel$y^3 / 10
panel$heavy <- panel$y + 1.5 * panel$x2 * panel$z
panel$subject_weight <- exp(panel$z / 2)

# survreg reports the log of the scale, and takes the degrees of freedom of t errors as given.
by_survreg <- function(y, lower, upper, ...) {
  from <- ifelse(y <= lower, NA, pmin(y, upper))
  to <- ifelse(y >= upper, NA, pmax(y, lower))
  fit <- survreg(Surv(from, to, type = "interval2") ~ x + x2, panel, ...,
                 control = survreg.control(rel.tolerance = 1e-12, maxiter = 200))
  list(llf = fit$loglik[2], params = unname(c(coef(fit), fit$scale)),
       bse = unname(sqrt(diag(vcov(fit))) * c(1, 1, 1, fit$scale)))
}
by_t <- function(df) by_survreg(panel$heavy, -0.5, 5, dist = "t", parms = df)
df <- optimize(function(df) by_t(df)$llf, c(2.1, 50), maximum = TRUE, tol = 1e-8)$maximum

# With centred covariates, gls's sigma is the scale at their means.
by_gls <- function(variance) {
  fit <- gls(cubed ~ x + x2, transform(panel, cx = x - mean(x), cx2 = x2 - mean(x2)),
             weights = variance, method = "ML", control = glsControl(tolerance = 1e-12, msTol = 1e-12))
  list(llf = as.numeric(logLik(fit)),
       params = unname(c(coef(fit), fit$sigma, coef(fit$modelStruct$varStruct, unconstrained = FALSE))))
}

by_svyglm <- function(ids, weights) {
  fit <- svyglm(y ~ x + x2, svydesign(ids, weights = weights, data = panel))
  list(params = unname(coef(fit)), bse = unname(SE(fit)))
}

# refit() climbs from where flexmix's EM stops to the maximum, and gives its standard errors.
by_flexmix <- function(nested) {
  fit <- stepFlexmix(y ~ 1, data = panel, k = 2, nrep = 20, verbose = FALSE,
                     model = FLXMRglmfix(nested = list(k = c(1, 1), formula = nested)),
                     control = list(tolerance = 1e-12, iter.max = 5000))
  climbed <- refit(fit)
  list(llf = as.numeric(logLik(fit)), refit = as.list(climbed@coef),
       refit_se = as.list(setNames(sqrt(diag(climbed@vcov)), names(climbed@coef))))
}

packages <- c("survival", "nlme", "survey", "flexmix")
reference <- list(
  versions = c(list(R = R.version.string), sapply(packages, function(p) format(packageVersion(p)))),
  survreg = list(
    left = by_survreg(panel$y, 1, Inf, dist = "gaussian"),
    right = by_survreg(panel$y, -Inf, 3, dist = "gaussian"),
    by_row = by_survreg(panel$y, panel$w / 2, 3 + panel$x, dist = "gaussian"),
    t = c(by_t(df), df = df)),
  gls = list(
    one = by_gls(varExp(form = ~cx)),
    two = by_gls(varComb(varExp(form = ~cx), varExp(form = ~cx2)))),
  svyglm = list(
    rows = by_svyglm(~1, ~w),
    clusters = by_svyglm(~subject, ~w),
    groups = by_svyglm(~subject, ~subject_weight)),
  flexmix = list(
    flat = by_flexmix(c(~ x + x2, ~x2)),
    one_has_z = by_flexmix(c(~ x + x2 + z, ~ x + x2))))
write_json(reference, "tests/reference/features.json", digits = 10, auto_unbox = TRUE, pretty = TRUE)
