"""What a formula means to someone who comes from R, and what to write here instead."""

import re

_CBIND = (
    "For several responses, give a list of columns as the formula, as in ['a', 'b', 'c'], and the "
    "predictors of the classes, such as those of poLCA's right side, as mixing='~ z'. For a "
    "binomial, give the successes as the response and the totals as trials=."
)
_FACTOR = "Write C(column) for a factor."
FUNCTIONS = {
    "cbind": _CBIND,
    "Surv": "Give the time as the response, with family=Censored('weibull', event='status') from "
    "pmr.families.",
    **dict.fromkeys(("factor", "as.factor", "ordered"), _FACTOR),
    "relevel": "Write C(column, contr.treatment(base='level')).",
    "offset": "Give it as an argument, as in offset='log(hours)'.",
    "ns": "Write cr(x, df=4) for a natural spline.",
    "ifelse": "Write np.where(condition, a, b).",
    "sqrt": "Write np.sqrt(x).",
}
"""By the name of a function that R has and we lack."""
BAR = (
    "For random effects such as (1 | id), give group='id' and random='~ 1'. Give groups alone as "
    "group=, and the predictors of the proportions as mixing=."
)
POWER = "For a square, write I(x**2), or poly(x, 2) for a whole polynomial."

_CALL = re.compile(r"(?<![\w.])([\w.]+)\s*\(")


def advice_on_calls(text: str) -> str:
    """What to write for the functions of R that some text calls."""
    found = (FUNCTIONS.get(name) for name in _CALL.findall(text))
    return " ".join(dict.fromkeys(filter(None, found)))
