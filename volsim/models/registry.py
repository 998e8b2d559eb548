"""Every process and method, by the name that a job uses. A new model is added here."""

from volsim.models.ar1_errors.estimators import Ar1Bayes, Ar1Exact, Ar1Mle
from volsim.models.ar1_errors.process import Ar1Errors
from volsim.models.base import Estimator, Process
from volsim.models.garch.estimators import GarchBayes, GarchMle
from volsim.models.garch.process import Garch
from volsim.models.harvey.estimators import HarveyBayes, HarveyMle, HarveyTwoStep
from volsim.models.harvey.process import Harvey
from volsim.models.ols.estimator import Ols
from volsim.models.serial.estimators import ArchLm, LjungBox, OlsSize
from volsim.models.sv.bayes import SvBayes
from volsim.models.sv.classical import SvGmm, SvQml
from volsim.models.sv.process import Sv
from volsim.models.switching.estimators import MsGarchBayes, MsGarchMle, SwarchMle
from volsim.models.switching.processes import MsGarch, Swarch
from volsim.models.tv_gqarch_m.bayes import TvBayes
from volsim.models.tv_gqarch_m.em import TvEm
from volsim.models.tv_gqarch_m.process import TvGqarchM

_PROCESSES: list[type[Process]] = [Harvey, Ar1Errors, Sv, Garch, Swarch, MsGarch, TvGqarchM]
_METHODS: list[type[Estimator]] = [
    HarveyTwoStep,
    HarveyMle,
    HarveyBayes,
    Ar1Mle,
    Ar1Bayes,
    Ar1Exact,
    Ols,
    SvBayes,
    SvQml,
    SvGmm,
    GarchMle,
    GarchBayes,
    SwarchMle,
    MsGarchMle,
    MsGarchBayes,
    TvBayes,
    TvEm,
    ArchLm,
    LjungBox,
    OlsSize,
]

PROCESSES = {process.name: process for process in _PROCESSES}
METHODS = {method.name: method for method in _METHODS}
