"""Every process and method, by the name that a job uses. A new model is added here."""

from volsim.core.base import Estimator, Process
from volsim.models.ar1_errors.estimators import Ar1Bayes, Ar1Exact, Ar1Mle
from volsim.models.ar1_errors.process import Ar1Errors
from volsim.models.arima.correlations import Acf, YuleWalker
from volsim.models.arima.mle import ArimaMle
from volsim.models.arima.process import Arima
from volsim.models.dcc.estimator import DccMle
from volsim.models.dcc.process import Dcc
from volsim.models.garch.estimators import GarchBayes, GarchMle
from volsim.models.garch.process import Garch
from volsim.models.gmm import Gmm, Iv
from volsim.models.har import Har, HarProcess
from volsim.models.harvey.estimators import HarveyBayes, HarveyMle, HarveyTwoStep
from volsim.models.harvey.process import Harvey
from volsim.models.linear import LinearBayes
from volsim.models.msv.bayes import MsvBayes
from volsim.models.msv.process import Msv
from volsim.models.ols import Ols
from volsim.models.paths import PathStatistics
from volsim.models.residual_tests import ArchLm, LjungBox, OlsSize, SignBias
from volsim.models.sampling.estimators import Metropolis, RatioOfUniforms, Rejection, Resampling
from volsim.models.sampling.process import Target
from volsim.models.sv.bayes import SvBayes
from volsim.models.sv.classical import SvGmm, SvQml
from volsim.models.sv.process import Sv
from volsim.models.switching.estimators import MsGarchBayes, MsGarchMle, SwarchMle
from volsim.models.switching.processes import MsGarch, Swarch
from volsim.models.systems.estimators import VarOls, VecmJohansen
from volsim.models.systems.hypotheses import Granger, Johansen
from volsim.models.systems.processes import RandomWalk, Var, Vecm
from volsim.models.tv_gqarch_m.bayes import TvBayes
from volsim.models.tv_gqarch_m.em import TvEm
from volsim.models.tv_gqarch_m.process import TvGqarchM
from volsim.models.unit_roots import Adf, EngleGranger, Kpss, PhillipsPerron

_PROCESSES: list[type[Process]] = [
    Harvey,
    Ar1Errors,
    Sv,
    Garch,
    HarProcess,
    Swarch,
    MsGarch,
    TvGqarchM,
    Arima,
    RandomWalk,
    Var,
    Vecm,
    Dcc,
    Msv,
    Iv,
    Target,
]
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
    Har,
    SwarchMle,
    MsGarchMle,
    MsGarchBayes,
    TvBayes,
    TvEm,
    ArchLm,
    LjungBox,
    SignBias,
    OlsSize,
    PathStatistics,
    ArimaMle,
    YuleWalker,
    Acf,
    Adf,
    PhillipsPerron,
    Kpss,
    EngleGranger,
    Johansen,
    VecmJohansen,
    VarOls,
    Granger,
    DccMle,
    MsvBayes,
    Gmm,
    LinearBayes,
    Rejection,
    Resampling,
    Metropolis,
    RatioOfUniforms,
]

PROCESSES = {process.name: process for process in _PROCESSES}
METHODS = {method.name: method for method in _METHODS}
OWN_TABLES = {table.name: table for method in _METHODS for table in method.tables}
