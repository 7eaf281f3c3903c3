# The R side of the cross-check. Names, levels and formulas arrive as objects, never as code.

# A tree from Python, as an R call.
as_language <- function(tree) {
  switch(tree$kind,
    name = as.name(tree$value),
    constant = tree$value,
    call = as.call(c(as.name(tree$value), stats::setNames(lapply(tree$args, as_language), unlist(tree$names))))
  )
}

formula_functions <- list2env(parent = asNamespace("stats"), list(
  bs = splines::bs, ns = splines::ns,
  C = function(x, contr) as.factor(x) # its contrast is passed with the others
))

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

# R leaves the step length to the user, so try shorter ones, and then each further start.
fit_patiently <- function(arguments, starts, correct) {
  quietly(library("Matrix"))
  arguments <- with_trials(arguments)
  problem <- "it ran out of iterations"
  for (start in seq_along(starts)) {
    for (tuning in c(1, 0.5, 0.2)) {
      control <- list(correct = correct, tuning = tuning, tol = 1e-9, max_iter = 80 / tuning)
      fit <- attempt(do.call(mcglm::mcglm, c(arguments, list(
        control_initial = starts[[start]], control_algorithm = control
      ))))
      if (!inherits(fit, "mcglm")) {
        problem <- fit$error
      } else if (anyNA(fit$IterationCovariance[control$max_iter, ])) {
        return(list(fit = fit, start = start, control = control))
      }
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
      estimates = function() plain(c(fit$Regression, fit$Covariance)),
      std_errors = function() plain(sqrt(Matrix::diag(fit$vcov))),
      gof = function() plain(mcglm::gof(fit)),
      ESS = function() mcglm::ESS(fit)$ESS
    ),
    sapply(tables, table, simplify = FALSE)
  )
}

# One response's terms, with the centres and knots of all rows, and its matrix on the used ones.
design_of <- function(response, everything, used) {
  frame <- stats::model.frame(as_formula(response$formula), everything, na.action = stats::na.pass)
  terms <- stats::terms(frame)
  # Given contrasts, mcglm looks for the columns in the formula's environment.
  environment(terms) <- list2env(used, parent = formula_functions)
  frame <- stats::model.frame(terms, used, drop.unused.levels = TRUE)
  contrasts <- lapply(response$contrasts, function(c) if (is.list(c)) matrix(c$values, c$rows) else c)
  if (!length(contrasts)) contrasts <- NULL
  list(terms = terms, contrasts = contrasts, x = stats::model.matrix(terms, frame, contrasts))
}

crosscheck <- function(model, wanted) {
  everything <- as_frame(model$data)
  used <- droplevels(everything[model$rows, , drop = FALSE])
  designs <- lapply(model$responses, design_of, everything, used)
  each <- function(name) lapply(model$responses, `[[`, name)
  arguments <- list(
    linear_pred = lapply(designs, `[[`, "terms"), contrasts = lapply(designs, `[[`, "contrasts"),
    matrix_pred = lapply(each("matrices"), lapply, as_sparse), offset = each("offset"), Ntrial = each("trials"),
    link = unlist(each("link")), variance = unlist(each("variance")), covariance = unlist(each("covariance")),
    power_fixed = unlist(each("power_fixed")), data = used
  )
  if (!is.null(model$weights)) arguments$weights <- rep(list(model$weights), length(designs))
  answer <- list(designs = lapply(designs, function(d) list(names = as.list(colnames(d$x)), values = c(d$x))))
  solved <- fit_patiently(arguments, model$starts, model$correct)
  if (is.null(solved$fit)) return(c(answer, solved))
  results <- lapply(results_of(solved$fit)[unlist(wanted)], function(result) attempt(result()))
  c(answer, list(start = solved$start, results = results, fitted = as.numeric(solved$fit$fitted)))
}
