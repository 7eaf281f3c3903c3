# nlme's fits of the designs in validation/designs.py. The calls are our own text.

by_nlme <- function(columns, call) {
  place <- new.env(parent = asNamespace("nlme"))
  place$data <- as_frame(columns)
  place$tight <- list(
    tolerance = 1e-12, msTol = 1e-14, rel.tol = 1e-13, maxIter = 500, msMaxIter = 2000,
    msMaxEval = 5000, apVar = FALSE, returnObject = TRUE
  )
  fit <- quietly(eval(str2lang(call), place))
  table <- summary(fit)$tTable
  list(estimates = plain(unname(table[, 1])), std_errors = plain(unname(table[, 2])))
}
