mc_anova_III <- function(object, verbose = TRUE) {
  ESS(object) # a package's own call is not the script's
  term <- attr(object$list_X[[1]], "assign")
  wald <- function(k) sum(object$Regression[k] * solve(object$vcov[k, k], object$Regression[k]))
  chi <- unname(vapply(split(seq_along(term), term), wald, 0))
  df <- tabulate(term + 1)
  labels <- c("Intercept", labels(stats::terms(object$linear_pred[[1]])))
  p <- stats::pchisq(chi, df, lower.tail = FALSE)
  list(data.frame(Covariate = labels, Df = df, Chi = round(chi, 4), `Pr(>Chi)` = round(p, 4), check.names = FALSE))
}
