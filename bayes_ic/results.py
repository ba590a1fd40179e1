"""The classes of results, for annotations and `help()`. Models and functions make them: do not call them yourself."""

from ._models.competing.result import CompetingRisksFit
from ._models.copula.result import CopulaFit
from ._models.dropout.result import DropoutFit
from ._models.illness_death.result import IllnessDeathFit
from ._models.informative_visits.model import VisitsFit
from ._models.multi_state.result import MultiStateFit
from ._models.pairwise.model import PairwiseFit
from ._models.pseudo.result import PseudoFit
from ._models.regression.result import HazardsFit, RegressionFit
from ._models.sensitivity.average import Average
from ._models.sensitivity.result import Sensitivity
from ._nonparametric.incidences import Incidences
from ._nonparametric.logrank import LogRank
from ._nonparametric.npmle import NPMLE
from ._results.diagnose.diagnosis import Diagnosis
from ._results.effects.hypotheses import Test
from ._results.equation_fit import EquationFit
from ._results.fit import Fit
from ._results.pooling import Pooled, PooledCurves
from ._results.predict.prediction_draws import PredictionDraws
from ._results.states import StatesFit
from ._results.survival import SurvivalFit
from ._simulation.study import Study

__all__ = [
    "NPMLE",
    "Average",
    "CompetingRisksFit",
    "CopulaFit",
    "DropoutFit",
    "MultiStateFit",
    "StatesFit",
    "Incidences",
    "Diagnosis",
    "EquationFit",
    "Fit",
    "HazardsFit",
    "IllnessDeathFit",
    "LogRank",
    "PairwiseFit",
    "PredictionDraws",
    "Pooled",
    "PooledCurves",
    "PseudoFit",
    "RegressionFit",
    "Sensitivity",
    "Study",
    "SurvivalFit",
    "Test",
    "VisitsFit",
]
