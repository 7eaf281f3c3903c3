"""The public names. Each is imported on first use, so that the command line starts at once."""

from . import datasets as datasets
from . import plots as plots
from . import rcompat as rcompat
from ._errors import ConvergenceWarning as ConvergenceWarning
from ._errors import FitWarning as FitWarning
from ._errors import InputError as InputError
from .api.compare import compare as compare
from .api.likelihood import gumbel as gumbel
from .api.likelihood import symmetric as symmetric
from .api.likelihood_result import LikelihoodResult as LikelihoodResult
from .api.mcglm import mcglm as mcglm
from .api.mcglm_result import McGLMResult as McGLMResult
from .api.power import power_analysis as power_analysis
from .api.saving import _pack as _pack
from .api.saving import load as load
from .likelihood.families.kotz import Kotz as Kotz
from .likelihood.families.power_exponential import PowerExponential as PowerExponential
from .likelihood.families.student import GeneralizedT as GeneralizedT
from .likelihood.families.student import StudentT as StudentT
from .likelihood.model.censoring import RightCensored as RightCensored
from .likelihood.model.censoring import TypeI as TypeI
from .likelihood.model.censoring import TypeII as TypeII
from .moments.model.stated import Response as Response
from .reading.table import read_table as read_table
from .structures.fading import AR1 as AR1
from .structures.fading import Matern as Matern
from .structures.grouped import Heteroscedastic as Heteroscedastic
from .structures.grouped import Identity as Identity
from .structures.grouped import RandomEffects as RandomEffects
from .structures.related import CAR as CAR
from .structures.related import Known as Known
from .structures.related import Twin as Twin
from .structures.serial import InverseDistance as InverseDistance
from .structures.serial import MovingAverage as MovingAverage
from .structures.serial import RandomWalk as RandomWalk
from .structures.serial import Unstructured as Unstructured

__version__: str
