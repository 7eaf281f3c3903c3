# Refit a user's model. It runs beside bridge.R.

# R's functions, taking the inputs that ours take. `order` lists text in the order of our levels,
# which R's own depends on the locale for.
lenient_functions <- function(order) {
  levelled <- function(x) {
    if (!is.character(x)) return(x)
    distinct <- unique(x[!is.na(x)])
    factor(x, distinct[order(match(distinct, order), distinct)])
  }
  labels <- function(x) if (is.factor(x)) as.character(x) else x
  wide <- function(x) if (is.integer(x)) x + 0 else x
  in_doubles <- function(f) function(x, ...) f(wide(x), ...)
  # R matches a label with a number as text, in which 100000 is not 1e+05.
  like <- function(x, other) {
    if (!is.numeric(other) || is.ordered(x)) return(x)
    numbers <- as.numeric(labels(x))
    if (identical(is.na(numbers), is.na(c(x)))) numbers else x
  }
  comparing <- function(f) function(x, y) f(like(x, y), like(y, x))
  by_value <- function(f) function(x, levels, ...) {
    if (missing(levels)) f(levelled(x), ...) else f(like(x, levels), wide(levels), ...)
  }
  list2env(parent = formula_functions, list(
    `+` = in_doubles(`+`), `-` = in_doubles(`-`), `*` = in_doubles(`*`), sum = in_doubles(sum),
    `==` = comparing(`==`), `!=` = comparing(`!=`), `%in%` = comparing(`%in%`),
    as.integer = function(x) trunc(as.numeric(x)),
    factor = by_value(factor), ordered = by_value(ordered),
    as.factor = function(x) as.factor(levelled(x)),
    C = function(x, ...) as.factor(levelled(x)), # its contrast is set with the others
    relevel = function(x, ...) stats::relevel(levelled(x), ...),
    interaction = function(...) do.call(interaction, lapply(list(...), levelled)),
    ifelse = function(test, yes, no) ifelse(test, labels(yes), labels(no)),
    poly = function(x, ...) stats::poly(x[!is.na(x)], ...)[match(seq_along(x), which(!is.na(x))), , drop = FALSE],
    .levelled = levelled
  ))
}

# Tied knots give a spline columns that lm() leaves out, and on which mcglm stops.
without_aliased <- function(basis, intercept) {
  decomposed <- qr(cbind(intercept, stats::na.omit(basis[, , drop = FALSE])))
  basis[, setdiff(sort(decomposed$pivot[seq_len(decomposed$rank)]), 1) - 1, drop = FALSE]
}

# As in lm(), each variable is computed on all the rows, and then rows are dropped. mcglm would
# compute it again on those that are left, so its terms point to the finished values.
design_of <- function(response, everything, rows, functions) {
  terms <- stats::terms(as_formula(response$formula))
  variables <- as.list(attr(terms, "variables"))[-1]
  in_terms <- if (length(attr(terms, "factors"))) which(rowSums(attr(terms, "factors")) > 0)
  coded <- lapply(response$contrasts, function(each) as_language(each$variable))
  finished <- function(k) {
    if (!k %in% c(1, in_terms)) return(numeric(length(rows))) # an offset, or a term taken out
    value <- functions$.levelled(eval(variables[[k]], everything, functions))
    if (inherits(value, "basis")) value <- without_aliased(value, attr(terms, "intercept"))
    if (is.matrix(value)) return(value[rows, , drop = FALSE])
    value <- rep(value, length.out = nrow(everything))[rows]
    given <- Position(function(each) identical(each, variables[[k]]), coded)
    if (is.na(given) || is.numeric(value)) return(value)
    value <- droplevels(as.factor(value))
    coding <- response$contrasts[[given]]$coding
    if (is.list(coding)) coding <- matrix(coding$values, ncol = length(coding$names), dimnames = list(NULL, unlist(coding$names)))
    stats::`contrasts<-`(value, value = coding)
  }
  values <- stats::setNames(lapply(seq_along(variables), finished), paste0(".variable", seq_along(variables)))
  attr(terms, "predvars") <- as.call(c(quote(list), lapply(names(values), as.name)))
  environment(terms) <- list2env(values, parent = baseenv())
  frame <- stats::model.frame(terms, na.action = stats::na.pass)
  list(terms = terms, x = stats::model.matrix(terms, frame))
}

# A private copy of mcglm(), with the true derivative of the matrix exponential (Daleckii-Krein).
with_true_expm <- function(mcglm = mcglm::mcglm) {
  package <- asNamespace("mcglm")
  copy <- new.env(parent = package)
  for (name in ls(package)) {
    if (is.function(own <- package[[name]]) && identical(environment(own), package)) copy[[name]] <- `environment<-`(own, copy)
  }
  copy$mc_derivative_expm <- function(dU, UU, inv_UU, Q, ...) {
    slopes <- outer(Q, Q, function(a, b) exp(b) * ifelse(a == b, 1, expm1(a - b) / (a - b)))
    Matrix::Matrix(as.matrix(UU %*% (slopes * as.matrix(inv_UU %*% dU %*% UU)) %*% inv_UU), sparse = TRUE)
  }
  `environment<-`(mcglm, copy)
}

# htmcglm reads the terms from the columns' names, so give it names that it cannot misread.
with_plain_names <- function(fit, names) {
  fit$beta_names <- lapply(names, unlist)
  fit
}

# Where R kept only the diagonal of the dispersion's variability, fill in the rest from ours.
with_whole_variability <- function(fit, our_covariance) {
  own <- length(fit$Regression) + seq_along(fit$Covariance)
  theirs <- as.matrix(fit$joint_variability)[own, own, drop = FALSE]
  if (length(own) < 2 || any(theirs[upper.tri(theirs)] != 0)) return(fit)
  inverse <- as.matrix(fit$joint_inv_sensitivity)[own, own]
  whole <- solve(inverse, t(solve(inverse, matrix(our_covariance, length(own)), tol = 0)), tol = 0)
  diag(whole) <- diag(theirs)
  fit$joint_variability[own, own] <- whole
  fit$vcov[own, own] <- inverse %*% whole %*% t(inverse)
  fit
}

answers_of <- function(fit, wanted) {
  lapply(results_of(fit)[unlist(wanted)], function(result) attempt(result()))
}

refit <- function(model, wanted) {
  everything <- as_frame(model$data)
  everything[unlist(model$text)] <- lapply(everything[unlist(model$text)], as.character)
  functions <- lenient_functions(unlist(model$text_order))
  designs <- lapply(model$responses, design_of, everything, model$rows, functions)
  answer <- list(designs = lapply(designs, function(d) list(names = as.list(colnames(d$x)), values = c(d$x))))
  each <- function(name) lapply(model$responses, `[[`, name)
  widths <- vapply(designs, function(d) if (anyNA(d$x)) 0 else ncol(d$x), 0)
  if (any(widths != lengths(each("plain_names")))) return(c(answer, list(error = "its design is not ours")))
  arguments <- list(
    linear_pred = lapply(designs, `[[`, "terms"),
    matrix_pred = lapply(each("matrices"), lapply, as_sparse), offset = each("offset"), Ntrial = each("trials"),
    link = unlist(each("link")), variance = unlist(each("variance")), covariance = unlist(each("covariance")),
    power_fixed = unlist(each("power_fixed")), data = data.frame(row = seq_along(model$rows))
  )
  if (!is.null(model$weights)) arguments$weights <- rep(list(model$weights), length(designs))
  solve_with <- function(mcglm) fit_patiently(arguments, model$starts, model$correct, model$errors, mcglm)
  solved <- solve_with(mcglm::mcglm)
  if (is.null(solved$fit)) return(c(answer, solved))
  # The same again with R's known faults mended, which shows whether they explain a difference.
  mended <- attempt({
    fit <- if (model$noncommuting) solve_with(with_true_expm())$fit else solved$fit
    fit <- with_whole_variability(with_plain_names(fit, each("plain_names")), model$dispersion_covariance)
    answers_of(fit, wanted)
  })
  c(answer, list(start = solved$start, results = answers_of(solved$fit, wanted), mended = mended))
}

crosscheck <- function(model, wanted) attempt(refit(model, wanted))
