# The R side of the cross-check. Names, levels and formulas arrive as objects, never as code.

# A tree from Python, as an R call.
as_language <- function(tree) {
  switch(tree$kind,
    name = as.name(tree$value),
    constant = tree$value,
    call = as.call(c(as.name(tree$value), stats::setNames(lapply(tree$args, as_language), unlist(tree$names))))
  )
}

formula_functions <- list2env(list(bs = splines::bs, ns = splines::ns), parent = asNamespace("stats"))

as_formula <- function(tree) {
  formula <- eval(as_language(tree), baseenv())
  environment(formula) <- formula_functions
  formula
}

as_frame <- function(columns) {
  one <- function(column) {
    if (is.null(column$levels)) return(column$values)
    structure(as.integer(column$values), levels = unlist(column$levels), class = c(if (column$ordered) "ordered", "factor"))
  }
  frame <- lapply(columns, one)
  structure(frame, class = "data.frame", row.names = seq_along(frame[[1]]))
}

as_sparse <- function(z) Matrix::sparseMatrix(z$i, z$j, x = z$x, dims = c(z$n, z$n))

# Nested lists of scalars: a table is a list of named rows, and a matrix a list of rows.
plain <- function(x) {
  if (is.data.frame(x)) return(lapply(seq_len(nrow(x)), function(i) lapply(x[i, , drop = FALSE], as.vector)))
  if (length(dim(x)) == 2) return(apply(unname(as.matrix(x)), 1, as.list, simplify = FALSE))
  if (is.list(x)) lapply(unname(x), plain) else as.list(unname(x))
}

quietly <- function(expression) {
  utils::capture.output(value <- suppressMessages(suppressWarnings(expression)))
  value
}

# Where mcglm's own try() fails, the cause is printed, and a meaningless error follows it.
attempt <- function(expression) {
  printed <- utils::capture.output(type = "message", {
    value <- tryCatch(quietly(expression), error = identity)
  })
  if (!inherits(value, "error")) return(value)
  list(error = trimws(paste(c(printed, conditionMessage(value)), collapse = " ")))
}

version_of <- function(package) {
  if (quietly(requireNamespace(package, quietly = TRUE))) format(utils::packageVersion(package)) else ""
}

# mcglm stops on a binomial response that has no trials.
with_trials <- function(arguments) {
  ones <- function(trials, variance) if (is.null(trials) && startsWith(variance, "binomial")) rep(1, nrow(arguments$data)) else trials
  arguments$Ntrial <- Map(ones, arguments$Ntrial, arguments$variance)
  arguments
}

# R's tolerance is absolute, so large estimates never meet it: measure its steps in standard errors.
ending_of <- function(fit, control, errors) {
  path <- cbind(fit$IterationRegression, fit$IterationCovariance)
  if (anyNA(path[control$max_iter, ])) return("converged")
  if (is.null(errors)) return("moving")
  steps <- apply(abs(t(diff(utils::tail(path, 41)))) / errors, 2, max) / control$tuning
  if (max(steps[39:40]) < 1e-6) return("converged")
  if (max(steps) < 0.01 && max(steps[21:40]) > max(steps[1:20]) / 2) "rounding" else "moving"
}

# R leaves the step length to the user, so try shorter ones, and then each further start.
fit_patiently <- function(arguments, starts, correct, errors = NULL, mcglm = mcglm::mcglm) {
  quietly(library("Matrix"))
  arguments <- with_trials(arguments)
  problem <- "it ran out of iterations"
  for (start in seq_along(starts)) {
    for (tuning in c(1, 0.5, 0.2)) {
      tol <- min(1e-9, 1e-7 * errors)
      control <- list(correct = correct, tuning = tuning, tol = tol, max_iter = 80 / tuning)
      fit <- attempt(do.call(mcglm, c(arguments, list(
        control_initial = starts[[start]], control_algorithm = control
      ))))
      if (!inherits(fit, "mcglm")) {
        problem <- fit$error
        next
      }
      ending <- ending_of(fit, control, errors)
      if (ending == "converged") return(list(fit = fit, start = start, control = control))
      if (ending == "rounding") return(list(error = "it loses too many digits: centre and scale the variables"))
    }
  }
  list(error = problem)
}

# Each result is computed only when asked for, so that one error does not lose the rest.
results_of <- function(fit) {
  table <- function(name) function() plain(getExportedValue("htmcglm", name)(fit))
  tables <- paste0("mc_", rep(c("anova", "manova"), each = 3), "_", c("I", "II", "III"))
  c(
    list(
      fitted = function() as.numeric(fit$fitted),
      estimates = function() plain(c(fit$Regression, fit$Covariance)),
      std_errors = function() plain(sqrt(Matrix::diag(fit$vcov))),
      gof = function() plain(mcglm::gof(fit)),
      ESS = function() mcglm::ESS(fit)$ESS
    ),
    sapply(tables, table, simplify = FALSE)
  )
}
