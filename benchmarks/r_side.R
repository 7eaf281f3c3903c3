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
