# One response, and one diagonal matrix Z: weighted least squares, in the shape of mcglm's object.

mc_id <- function(data) list(diag(nrow(data)))

mc_dglm <- function(formula, id, data) {
  x <- model.matrix(formula, data)
  lapply(seq_len(ncol(x)), function(j) diag(x[, j]))
}

mcglm <- function(linear_pred, matrix_pred, offset, data, control_algorithm = list()) {
  offset <- if (missing(offset)) list(NULL) else offset
  x <- model.matrix(linear_pred[[1]], data)
  y <- unname(model.response(model.frame(linear_pred[[1]], data)))
  z <- diag(as.matrix(matrix_pred[[1]][[1]]))
  solved <- lm.wfit(x, y, 1 / z, offset[[1]])
  squares <- solved$residuals^2 / z
  tau <- sum(squares) / solved$df.residual
  vcov <- diag(ncol(x) + 1)
  vcov[-nrow(vcov), -nrow(vcov)] <- tau * solve(crossprod(x / sqrt(z)))
  vcov[nrow(vcov), nrow(vcov)] <- (mean(squares^2) - tau^2) / length(y)
  structure(class = "mcglm", list(
    Regression = unname(solved$coefficients) + getOption("stand_in.fault", 0), Covariance = tau, vcov = vcov,
    fitted = unname(solved$fitted.values), squares = squares, observed = matrix(y), list_X = list(x),
    linear_pred = linear_pred, matrix_pred = matrix_pred, offset = offset, data = data, link = list("identity"),
    variance = list("constant"), covariance = list("identity"), power_fixed = list(TRUE), con = list(correct = TRUE)
  ))
}

ESS <- function(object, verbose = TRUE) {
  invisible(list(ESS = sum(object$squares) / object$Covariance / (length(object$squares) - nrow(object$vcov))))
}

confint.mcglm <- function(object, parm, level = 0.95, ...) {
  c(object$Regression, object$Covariance) + outer(sqrt(diag(object$vcov)), qnorm((1 + c(-level, level)) / 2))
}
