"""How we write the keywords and choices that users bring from other packages."""

import re
from collections.abc import Collection

_FAMILIES = {
    "poisson": "link='log', variance='tweedie'",
    "nbinom|negative.?binomial|negbin": "link='log', variance='poisson_tweedie', power=2",
    "binomial|bernoulli": "link='logit', variance='binomialP', with trials= for a proportion",
    "inverse.?gaussian": "link='log', variance='tweedie', power=3",
    "gamma": "link='log', variance='tweedie', power=2",
    "tweedie": "link='log', variance='tweedie', power='estimate'",
    "gaussian|normal": "link='identity', variance='constant', which are the defaults",
}
_GROUPS = "Add (1 | id) or (x | id) to the formula, or RandomEffects('id') to the structure."
_CORRELATION = (
    "Add it to the formula: cs(visit | id) is exchangeable, as is Identity() + "
    "RandomEffects('id'), and there are also ar1, toep and us."
)
_ROBUST = "Fit first, and then call fit.with_cov('cr2', cluster='id')."
# Their keywords; the keyword of ours that shows that the advice applies; and the advice.
_KEYWORDS = [
    ("groups group random re_formula vc_formula id", "structure", _GROUPS),
    ("correlation corstr cov_struct", "structure", _CORRELATION),
    ("vcov cov_type cluster", "structure", _ROBUST),
    ("ddf ddfm lmer_df", "test", "For Kenward and Roger's tests, call fit.with_cov('kr') first."),
    ("REML reml method", "correct", "correct=True, the default, is REML; correct=False is ML."),
    ("freq_weights", "trials", "Repeat the rows, or give counts of successes with trials=."),
    ("var_weights", "trials", "For precisions w, write structure=Heteroscedastic('~ 0 + I(1/w)')."),
    ("exposure", "offset", "Write offset='log(exposure)', with link='log'."),
    ("subset", "data", "Select the rows first: data[data['age'] > 18]."),
    (
        "na_action",
        "data",
        "Incomplete rows are dropped, as by na.omit; see also missing= in mcglm.",
    ),
    ("formula", "responses", "The formula is the first argument."),
    ("linear_pred matrix_pred power_fixed Ntrial", "structure", "It is for rcompat.mcglm."),
    ("alpha", "level", "Give the confidence level: level=0.95."),
    ("type which", "scale", "Write scale='response' or scale='link'."),
    ("se_fit", "interval", "Write interval=True."),
]
_CHOICES = {
    "covariance link": {"^(ar.?1?|exch.*|unstr.*|indep.*|cs|un|us)$": _CORRELATION},
    "covariance": {
        "^(hc0|hc1|hetero|sandwich|cluster|crv1|cr1)$": "The sandwich is 'robust', with no factor "
        "for small samples; 'cr2' is better for those.",
        "^(hc2|bell.?mccaffrey)$": "Write 'cr2'; with no cluster and independent rows it is HC2.",
        "^(hc3|crv3|bias_reduced|jackknife)$": "Write 'cr3'.",
        "^(kenward.*|kr2|k.r)$": "Write 'kr'.",
        "^satter.*": "Write 'kr', or give test='F' for the df without the adjusted covariance.",
        "^(iid|naive|nonrobust)$": "Write 'model'.",
    },
    "family": {f"(?:{name})": f"Write {ours}." for name, ours in _FAMILIES.items()},
    "variance": {f"^(quasi)?({name})$": f"Write {ours}." for name, ours in _FAMILIES.items()},
}


def keyword_advice(keyword: str, known: Collection[str]) -> str | None:
    applies = (
        text for theirs, ours, text in _KEYWORDS if keyword in theirs.split() and ours in known
    )
    return next(applies, None)


def choice_advice(what: str, name: object) -> str | None:
    signs = _CHOICES.get(what, {})
    return next((text for sign, text in signs.items() if re.search(sign, str(name).lower())), None)
