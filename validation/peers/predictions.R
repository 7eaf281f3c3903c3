# The predictions of lme4, nlme and lm for validation/peers/predictions.py.

by_lme4 <- function(columns, new_columns, formula) {
  control <- lme4::lmerControl("bobyqa", calc.derivs = FALSE, optCtrl = list(rhoend = 1e-12))
  fit <- quietly(lme4::lmer(as.formula(formula), as_frame(columns), control = control))
  effects <- as.data.frame(lme4::ranef(fit, condVar = TRUE))
  # We write a nested grouping as outer:inner, and lme4 as inner:outer.
  turned <- function(x) vapply(strsplit(as.character(x), ":"), function(own) paste(rev(own), collapse = ":"), "")
  list(
    keys = plain(paste(turned(effects$grpvar), turned(effects$grp), effects$term)),
    effects = plain(effects$condval),
    deviations = plain(effects$condsd),
    fitted = plain(fitted(fit)),
    new = plain(as.vector(predict(fit, as_frame(new_columns), allow.new.levels = TRUE)))
  )
}

block_by_nlme <- function(columns, call, group) {
  place <- new.env(parent = asNamespace("nlme"))
  place$data <- as_frame(columns)
  place$tight <- list(tolerance = 1e-12, msTol = 1e-14, rel.tol = 1e-13, apVar = FALSE, returnObject = TRUE)
  fit <- quietly(eval(str2lang(call), place))
  if (!inherits(fit, "lme")) return(list(block = plain(unclass(nlme::getVarCov(fit, individual = group)))))
  block <- nlme::getVarCov(fit, individuals = group, type = "marginal")[[1]]
  list(block = plain(block), fitted = plain(as.vector(fitted(fit))))
}

intervals_by_lm <- function(columns, new_columns, formula) {
  fit <- lm(as.formula(formula), as_frame(columns))
  list(intervals = plain(predict(fit, as_frame(new_columns), interval = "prediction", level = 0.9)))
}
