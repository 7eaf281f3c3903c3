# The R side of the validation suite. It runs beside pymcglm/rcompat/bridge.R.
# Unlike a user's model, the catalogue's formulas are our own text, so R parses them itself.

from_text <- function(text) stats::as.formula(text, env = formula_functions)

build_matrices <- function(builders, data) {
  one <- function(builder) {
    arguments <- builder[names(builder) != "call"]
    if (!is.null(arguments$formula)) arguments$formula <- from_text(arguments$formula)
    if (builder$call == "mc_car") arguments$list_neigh <- lapply(arguments$list_neigh, unlist) else arguments$data <- data
    quietly(do.call(getExportedValue("mcglm", builder$call), arguments))
  }
  unname(do.call(c, lapply(builders, one)))
}

further_results <- function(fit, checks, data) {
  count <- length(fit$beta_names)
  groups <- unlist(checks$p_var)
  labels <- paste0("group", sort(unique(groups)))
  each <- function(x) rep(list(x), count)
  first_rows <- function(x) plain(utils::head(as.matrix(x), 10))
  renamed <- function(table) plain(stats::setNames(table, c("Effects", "Df", "Hotelling-Lawley", "Chi-square", "p-value")))
  cluster <- function() {
    if (is.null(checks$stacked_cluster)) return(data[[checks$cluster]])
    c(outer(as.integer(data[[checks$stacked_cluster]]), nrow(data) * seq_len(count), "+"))
  }
  list(
    parameters = function() plain(as.character(coef(fit)$Parameters)),
    beta_names = function() plain(fit$beta_names),
    vcov = function() plain(vcov(fit)),
    confint = function() plain(as.matrix(confint(fit))),
    fitted_head = function() first_rows(fitted(fit)),
    pearson_residuals_head = function() first_rows(residuals(fit, "pearson")),
    standardized_residuals_head = function() first_rows(residuals(fit, "standardized")),
    summary = function() plain(summary(fit)[[1]]$Regression[1:3]),
    criteria = function() list(
      plogLik = mcglm::plogLik(fit)$plogLik, pAIC = mcglm::pAIC(fit)$pAIC,
      pBIC = mcglm::pBIC(fit)$pBIC, pKLIC = mcglm::pKLIC(fit)$pKLIC
    ),
    anova = function() plain(anova(fit)),
    mc_manova = function() renamed(mcglm::mc_manova(fit)),
    mc_multcomp = function() lapply(checks$effect, function(e) plain(htmcglm::mc_multcomp(fit, each(unlist(e)), data))),
    mc_mult_multcomp = function() lapply(checks$effect, function(e) plain(htmcglm::mc_mult_multcomp(fit, unlist(e), data))),
    mc_linear_hypothesis = function() lapply(checks$hypothesis, function(h) plain(htmcglm::mc_linear_hypothesis(fit, unlist(h)))),
    mc_anova_dispersion = function() plain(htmcglm::mc_anova_dispersion(fit, each(groups), each(labels))),
    mc_manova_dispersion = function() plain(htmcglm::mc_manova_dispersion(fit, groups, labels)),
    mc_anova_disp = function() plain(mcglm::mc_anova_disp(fit, each(groups + 1), each(labels))),
    mc_manova_disp = function() renamed(mcglm::mc_manova_disp(fit, groups, labels)),
    mc_conditional_test = function() plain(do.call(mcglm::mc_conditional_test, c(list(fit), lapply(checks$conditional, unlist)))),
    mc_compute_rho = function() plain(mcglm::mc_compute_rho(fit)),
    mc_robust_std = function() plain(mcglm::mc_robust_std(fit, cluster())[[1]]),
    mc_bias_corrected_std = function() plain(mcglm::mc_bias_corrected_std(fit, cluster())[[1]]),
    GOSHO = function() mcglm::GOSHO(fit, cluster())$Gosho,
    RJC = function() mcglm::RJC(fit, cluster())$RJC,
    mc_sic = function() plain(mcglm::mc_sic(fit, unlist(checks$sic_scope), data, 1)),
    mc_sic_covariance = function() {
      scope <- build_matrices(checks$sic_matrices, data)
      plain(mcglm::mc_sic_covariance(fit, scope, seq_along(scope), data, response = 1))
    }
  )
}

by_row <- function(texts, data) lapply(texts, function(text) if (!is.null(text)) eval(str2lang(text), data))

# Those that mc_initial_values takes too.
model_arguments <- function(call, data) {
  list(
    linear_pred = lapply(call$linear_pred, from_text), matrix_pred = lapply(call$matrix_pred, build_matrices, data),
    link = unlist(call$link), variance = unlist(call$variance), covariance = unlist(call$covariance),
    offset = by_row(call$offset, data), Ntrial = by_row(call$Ntrial, data), data = data
  )
}

fitting_arguments <- function(call, data) {
  more <- list(power_fixed = unlist(call$power_fixed))
  if (!is.null(call$weights)) more$weights <- by_row(call$weights, data)
  more
}

run_case <- function(columns, call, checks, wanted, starts) {
  quietly(library("Matrix"))
  data <- as_frame(columns)
  arguments <- model_arguments(call, data)
  initial <- function() plain(do.call(mcglm::mc_initial_values, arguments)$tau)
  solved <- fit_patiently(c(arguments, fitting_arguments(call, data)), starts, !isFALSE(call$control_algorithm$correct))
  if (is.null(solved$fit)) return(solved)
  results <- c(results_of(solved$fit), further_results(solved$fit, checks, data), list(initial_tau = initial))
  list(start = solved$start, results = lapply(results[unlist(wanted)], function(result) attempt(result())))
}

package_data <- function(name, package) {
  place <- new.env()
  utils::data(list = name, package = package, envir = place)
  lapply(as.data.frame(place[[name]]), function(x) list(values = as.numeric(x), levels = as.list(levels(x))))
}

completed <- function(columns) {
  whole <- mcglm::mc_complete_data(as_frame(columns), "subject", "time", 1:4)
  gaps <- which(is.na(whole$level))
  list(plain(whole$level), plain(mcglm::mc_remove_na(mcglm::mc_ma("subject", "time", whole), gaps)[[1]]))
}

# The peers. Each returns a named list of the numbers that validation/peers/linear.py also computes.

by_model_matrix <- function(columns, formula) {
  x <- stats::model.matrix(from_text(formula), as_frame(columns))
  list(names = plain(colnames(x)), values = plain(c(x)))
}

by_car <- function(columns, one, many) {
  data <- as_frame(columns)
  old <- options(contrasts = c("contr.sum", "contr.poly"))
  on.exit(options(old))
  f <- function(table) plain(utils::head(table[["F value"]], -1))
  roots <- function(type) {
    m <- car::Manova(stats::lm(from_text(many), data), type = type)
    plain(sapply(m$SSP, function(h) sum(diag(h %*% solve(h + m$SSPE)))))
  }
  fit <- stats::lm(from_text(one), data)
  list(type1 = f(anova(fit)), type2 = f(car::Anova(fit)), type3 = f(car::Anova(fit, type = 3)), pillai2 = roots(2), pillai3 = roots(3))
}

by_emmeans <- function(columns, formula) {
  data <- as_frame(columns)
  means <- quietly(emmeans::emmeans(stats::lm(from_text(formula), data), "a", by = "b", data = data))
  pairs <- summary(graphics::pairs(means))
  list(mean = plain(summary(means)$emmean), difference = plain(pairs$estimate), error = plain(pairs$SE), tukey = plain(pairs$p.value))
}

by_clubSandwich <- function(columns, formula) {
  data <- as_frame(columns)
  fit <- stats::lm(from_text(formula), data)
  errors <- function(type) plain(sqrt(diag(clubSandwich::vcovCR(fit, data$g, type))))
  list(cr0 = errors("CR0"), cr2 = errors("CR2"), cr3 = errors("CR3"), df = plain(clubSandwich::coef_test(fit, "CR2", cluster = data$g)$df_Satt))
}

by_geepack <- function(columns, formula, epsilon = 1e-12) {
  data <- as_frame(columns)
  seconds <- system.time(fit <- do.call(geepack::geeglm, list(
    from_text(formula), stats::poisson, data, id = data$g, corstr = "exchangeable",
    control = geepack::geese.control(epsilon = epsilon, maxit = 100)
  )))[["elapsed"]]
  list(estimates = plain(coef(fit)), robust = plain(sqrt(diag(fit$geese$vbeta))), correlation = unname(fit$geese$alpha), seconds = seconds)
}

by_survival <- function(columns, right) {
  formula <- stats::as.formula(paste("survival::Surv(time, failed) ~", right))
  control <- survival::survreg.control(rel.tolerance = 1e-13)
  fit <- survival::survreg(formula, as_frame(columns), dist = "extreme", control = control)
  list(estimates = plain(c(coef(fit), log(fit$scale))), std_errors = plain(sqrt(diag(vcov(fit)))), loglik = fit$loglik[2])
}

# Type 2 is car's: lmerTest's hypotheses come from X'X, and differ on unbalanced data.
by_pbkrtest <- function(columns, formula) quietly({
  data <- as_frame(columns)
  control <- lme4::lmerControl(optimizer = "bobyqa", optCtrl = list(rhoend = 1e-11))
  fit <- do.call(lme4::lmer, list(from_text(formula), data, control = control))
  if (lme4::isSingular(fit)) return(list(singular = TRUE))
  tested <- lmerTest::as_lmerModLmerTest(fit)
  pick <- function(table, ...) plain(as.matrix(as.data.frame(table)[c(...)]))
  means <- function(...) emmeans::emmeans(fit, "a", ..., data = data, lmer.df = "kenward-roger")
  all_slopes <- pbkrtest::KRmodcomp(fit, diag(length(lme4::fixef(fit)))[-1, ])
  list(
    vcovAdj = plain(as.matrix(pbkrtest::vcovAdj(fit))),
    KRmodcomp = pick(all_slopes$test["Ftest", ], "stat", "ddf", "p.value"),
    coefficients = pick(coef(summary(tested, ddf = "Kenward-Roger")), "Std. Error", "t value", "df", "Pr(>|t|)"),
    type2 = pick(car::Anova(fit, test.statistic = "F"), "F", "Df.res", "Pr(>F)"),
    type3 = pick(anova(tested, type = 3, ddf = "Kenward-Roger"), "F value", "DenDF", "Pr(>F)"),
    means = pick(summary(means(by = "b")), "emmean", "SE", "df", "lower.CL"),
    pairs = pick(summary(graphics::pairs(means())), "estimate", "SE", "df", "p.value")
  )
})
