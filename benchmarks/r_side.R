# Times R's mcglm with its own defaults. It runs beside validation/r_side.R.

time_mcglm <- function(columns, call) {
  quietly(library("Matrix"))
  data <- as_frame(columns)
  fit_once <- function() {
    arguments <- model_arguments(call, data)
    more <- fitting_arguments(call, data)
    more$control_algorithm <- list(correct = !isFALSE(call$control_algorithm$correct))
    if (!is.null(call$control_initial$power)) { # the only way to fix a power
      more$control_initial <- do.call(mcglm::mc_initial_values, arguments)
      more$control_initial$power <- lapply(call$control_initial$power, unlist)
    }
    do.call(mcglm::mcglm, c(with_trials(arguments), more))
  }
  times <- c()
  while (sum(times) < 2 && length(times) < 5) {
    times <- c(times, system.time(fit <- attempt(fit_once()))[["elapsed"]])
    if (!inherits(fit, "mcglm")) return(fit)
    if (!anyNA(fit$IterationCovariance[nrow(fit$IterationCovariance), ])) return(list(error = "out of iterations"))
  }
  list(seconds = min(times), estimates = plain(c(fit$Regression, fit$Covariance)))
}

# A package's table, with its factors as their codes.
package_table <- function(package, name) {
  lapply(as.data.frame(getExportedValue(package, name)), as.numeric)
}

fastest <- function(fit_once) {
  times <- c()
  while (sum(times) < 3 && length(times) < 10) {
    times <- c(times, system.time(fit <- quietly(fit_once()))[["elapsed"]])
  }
  list(seconds = min(times), fit = fit)
}

# The taus are in our order: the residual's, and then each term's variances and covariances.
time_lme4 <- function(columns, formula, groups, binary) {
  data <- as_frame(columns)
  run <- fastest(function() {
    if (binary) lme4::glmer(from_text(formula), data, stats::binomial) else lme4::lmer(from_text(formula), data)
  })
  taus <- lapply(lme4::VarCorr(run$fit)[unlist(groups)], function(g) c(diag(g), g[lower.tri(g)]))
  list(
    seconds = run$seconds,
    estimates = unname(c(lme4::fixef(run$fit), stats::sigma(run$fit)^2, unlist(taus))),
    errors = unname(sqrt(diag(as.matrix(stats::vcov(run$fit)))))
  )
}

time_gls <- function(columns, formula, limit) {
  data <- as_frame(columns)
  on.exit(setTimeLimit())
  setTimeLimit(elapsed = limit)
  seconds <- system.time(fit <- attempt(nlme::gls(
    from_text(formula), data, nlme::corSymm(form = ~ t | g), nlme::varIdent(form = ~ 1 | t),
    control = nlme::glsControl(maxIter = 500, msMaxIter = 500, apVar = FALSE)
  )))[["elapsed"]]
  if (inherits(fit, "gls")) list(seconds = seconds, estimates = unname(stats::coef(fit))) else fit
}
