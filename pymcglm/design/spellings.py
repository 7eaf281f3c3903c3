"""How we write what R, lme4, statsmodels and pyfixest write in a formula in other ways."""

from pymcglm.design.syntax import Call, Constant, Name, Node, deparse, is_call

_GROUPED = "In mcglm, write + (1 | {0}), which is Identity() + RandomEffects('{0}')."
_RESIDUAL = "In mcglm, a covariance over visits is a term by itself: y ~ x + us(visit | id)."
_SPLINE = "Write a spline as ns({0}, df = 4) or bs({0}, df = 5)."
_SEVERAL = "Fit each model by itself, and set them side by side with compare()."
_LAGGED = "Compute it as a column first, with data.groupby(...)[...].shift() or .diff()."
_ADVICE = {
    "Surv": "Fit gumbel('log({0}) ~ ...', data, censoring=RightCensored(event={1!r})); or "
    "censoring=TypeI or TypeII, which allow the corrections.",
    "cbind": "cbind() stands alone on the left of '~'. On the right, join terms with +.",
    "Error": _GROUPED,
    "frailty": _GROUPED,
    "cluster": "Fit without it, and call fit.with_cov('cr2', cluster='{0}').",
    "strata": "Give each stratum a scale with dispersion='~ factor({0})'.",
    "i": "Write factor({0}), relevel(factor({0}), ref = 'level'), or factor({0}):x for slopes.",
    "Q": "Put a column's name in backticks: `{0}`.",
    "center": "Write scale({0}, scale = FALSE).",
    "standardize": "Write scale({0}).",
    "||": "Write a logical 'or' as |.",
    "sp_exp": "Write structure=Matern('time', group='id'), or list several coordinates.",
    **dict.fromkeys(["ad", "adh"], "There is no antedependence. Try ar1h, toeph or us."),
    **dict.fromkeys(["us", "ar1", "ar1h", "cs", "csh", "toep", "toeph"], _RESIDUAL),
    "offset": "An offset is a term by itself: y ~ x + offset({0}).",
    **dict.fromkeys(["s", "te", "cr", "cc", "rcs"], _SPLINE),
    **dict.fromkeys(["sw", "sw0", "csw", "csw0"], _SEVERAL),
    **dict.fromkeys(["lag", "lead", "diff", "l", "d", "f"], _LAGGED),
}
_CODINGS = {"Sum": "contr.sum", "Helmert": "contr.helmert", "Poly": "contr.poly"}


def function_advice(call: Call) -> str | None:
    """Our spelling of another package's function, or of its arguments to C()."""
    if not call.args:
        return None
    args = [*call.args, *(value for _, value in call.keywords), Name("event")]
    if call.function == "C":
        return _contrast_advice(deparse(args[0]), args[1], dict(call.keywords))
    advice = _ADVICE.get(call.function)
    return advice and advice.format(*map(_text, args))


def _text(node: Node) -> str:
    quoted = isinstance(node, Constant) and isinstance(node.value, str)
    return str(node.value) if quoted else deparse(node)  # type: ignore[union-attr]


def _contrast_advice(factor: str, coding: Node, keywords: dict[str, Node]) -> str | None:
    name = coding.function if isinstance(coding, Call) else _text(coding)
    if name in _CODINGS:
        return f"Write C({factor}, {_CODINGS[name]})."
    if name == "Treatment" or is_call(coding, "contr.treatment") or "base" in keywords:
        given = (*coding.args, *dict(coding.keywords).values()) if isinstance(coding, Call) else ()
        named = [deparse(node) for node in given if _text(node) != deparse(node)]
        level = named[0] if named else '"level"'  # a number may count from 0 or from 1
        return f"Choose the reference level with relevel(factor({factor}), ref = {level})."
    if "levels" in keywords:
        return f"Order the levels with factor({factor}, levels = c(...))."
    return None


def bar_advice(left: Node, group: Node, *, in_formula: bool = False) -> str:
    """For lme4's (x | id), nlme's ~ 1 | id, and pyfixest's y ~ x | firm."""
    if is_call(group, "+", "^"):
        return "Write fixed effects as terms: y ~ x + factor(a) + factor(b)."
    if in_formula:
        return (
            f"In mcglm, add random effects as + ({deparse(left)} | {deparse(group)}), in "
            "parentheses, or with RandomEffects. Write fixed ones as + factor(group), and a "
            "logical 'or' inside I()."
        )
    slopes = "" if isinstance(left, Constant) else f", slopes={deparse(left)!r}"
    return (
        f"Write random effects as structure=Identity() + RandomEffects({deparse(group)!r}{slopes})"
        f", fixed ones as terms + factor(group), and a logical 'or' inside I()."
    )
