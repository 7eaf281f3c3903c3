"""The functions and operators that a formula may use, with R's meaning."""

from pymcglm.design.functions.arguments import Function
from pymcglm.design.functions.arguments import State as State
from pymcglm.design.functions.arithmetic import ARITHMETIC, SUMMARIES
from pymcglm.design.functions.arithmetic import PROPORTION as PROPORTION
from pymcglm.design.functions.bases import BASES
from pymcglm.design.functions.factors import FACTORS
from pymcglm.design.functions.logic import LOGIC
from pymcglm.design.functions.named import NAMED, named

FUNCTIONS: dict[str, Function] = ARITHMETIC | SUMMARIES | LOGIC | FACTORS | BASES | {NAMED: named}

MAKES_FACTOR = {"factor", "as.factor", "ordered", "C", "interaction", "as.character"}
LEARNS_FROM_NUMBERS = {*SUMMARIES, *BASES, "cut"}
