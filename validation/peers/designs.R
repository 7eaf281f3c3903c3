# nlme's fits of the designs in validation/peers/designs.py. The calls are our own text.

stacked <- function(data, ...) {
  names <- as.character(substitute(list(...)))[-1]
  one <- function(k) cbind(data, row = seq_len(nrow(data)), number = k, response = names[k], value = data[[names[k]]])
  long <- do.call(rbind, lapply(seq_along(names), one))
  long <- long[!is.na(long$value), ]
  long[order(long$row), ]
}

by_nlme <- function(columns, call) {
  place <- new.env(parent = asNamespace("nlme"))
  place$data <- as_frame(columns)
  place$tight <- list(
    tolerance = 1e-12, msTol = 1e-14, rel.tol = 1e-13, maxIter = 500, msMaxIter = 2000,
    msMaxEval = 5000, apVar = FALSE, returnObject = TRUE
  )
  place$stacked <- stacked
  fit <- quietly(eval(str2lang(call), place))
  table <- summary(fit)$tTable
  list(estimates = plain(unname(table[, 1])), std_errors = plain(unname(table[, 2])))
}
