# The R side of comparisons.py.

marginal <- function(columns, formula, family, specs) {
  data <- as_frame(columns)
  formula <- from_text(formula)
  fit <- if (family == "gaussian") do.call(stats::lm, list(formula, data)) else
    do.call(stats::glm, list(formula, family, data, control = list(epsilon = 1e-14)))
  # A quasi-likelihood fit is referred to the normal, as ours is by default.
  df <- if (family == "gaussian") fit$df.residual else Inf
  quietly(emmeans::emmeans(fit, from_text(specs), type = "response", df = df))
}

# The estimate and its error, whatever emmeans calls them, and the other columns asked for.
numbers <- function(grid, ...) {
  table <- quietly(summary(grid, infer = TRUE, ...))
  ends <- attr(table, "clNames")
  lapply(list(
    estimate = table[[attr(table, "estName")]], std_error = table$SE,
    conf_low = table[[ends[1]]], conf_high = table[[ends[2]]], p_value = table$p.value
  ), plain)
}

by_means <- function(...) numbers(marginal(...))[1:4]

by_ratios <- function(...) numbers(graphics::pairs(marginal(...)), adjust = "holm")

by_trends <- function(...) numbers(emmeans::contrast(marginal(...), "poly"))

by_planned <- function(...) {
  weights <- list(rest = c(-4, 1, 1, 1, 1) / 4, ends = c(0, 1, 0, 0, -1))
  numbers(emmeans::contrast(marginal(...), weights), adjust = "bonferroni")
}

by_letters <- function(...) {
  table <- quietly(multcomp::cld(marginal(...), Letters = letters))
  list(letters = plain(gsub(" ", "", table$.group[order(as.integer(rownames(table)))])))
}

by_dunnett <- function(columns, formula, family, specs) {
  fit <- stats::lm(from_text(formula), as_frame(columns))
  tests <- multcomp::glht(fit, multcomp::mcp(dose = "Dunnett"))
  set.seed(1)
  precision <- mvtnorm::GenzBretz(maxpts = 2e5, abseps = 1e-5)
  found <- summary(tests, multcomp::adjusted(algorithm = precision))$test
  # multcomp's quantile is rough, and slow if asked to be exact: one secant step mends that.
  near <- attr(stats::confint(tests)$confint, "calpha") + c(-0.02, 0.02)
  inside <- function(c) {
    limits <- rep(c, length(coef(tests)))
    mvtnorm::pmvt(-limits, limits, df = tests$df, corr = stats::cov2cor(vcov(tests)), algorithm = precision)
  }
  multiple <- stats::approx(vapply(near, inside, 0), near, 0.95)$y
  ends <- stats::confint(tests, calpha = multiple)$confint
  lapply(list(
    estimate = found$coefficients, std_error = found$sigma,
    conf_low = ends[, "lwr"], conf_high = ends[, "upr"], p_value = c(found$pvalues)
  ), plain)
}

by_layout <- function(columns, formula, specs) {
  fit <- do.call(stats::lm, list(from_text(formula), as_frame(columns)))
  kept <- stats::na.omit(coef(fit))
  first <- utils::head(stats::anova(fit), -1)
  second <- utils::head(quietly(car::Anova(fit)), -1)
  means <- quietly(emmeans::emmeans(fit, from_text(specs)))
  table <- quietly(summary(means))
  lapply(list(
    names = names(kept), estimates = c(kept), df1 = first$Df, f1 = first$`F value`,
    df2 = second$Df, f2 = second$`F value`, means = table$emmean, errors = table$SE,
    p = quietly(summary(graphics::pairs(means), adjust = "none"))$p.value
  ), function(values) lapply(unname(values), function(value) if (!is.na(value)) value))
}
