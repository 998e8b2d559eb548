"""Every process and method, by the name that a job uses. A new model is added here."""

from volsim.core.base import Estimator, Process
from volsim.core.fit_result import OwnTable
from volsim.models.ar1_errors.estimators import Ar1Bayes, Ar1Exact, Ar1Mle
from volsim.models.ar1_errors.process import Ar1Errors
from volsim.models.arima.correlations import Acf, YuleWalker
from volsim.models.arima.mle import ArimaMle
from volsim.models.arima.process import Arima
from volsim.models.baselines import Ewma, Historical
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

PROCESSES: dict[str, type[Process]] = {}
METHODS: dict[str, type[Estimator]] = {}
OWN_TABLES: dict[str, OwnTable] = {}


def register(*family: type[Process] | type[Estimator]) -> None:
    for each in family:
        if issubclass(each, Process):
            PROCESSES[each.name] = each
        else:
            METHODS[each.name] = each
            OWN_TABLES.update({table.name: table for table in each.tables})


register(Harvey, HarveyTwoStep, HarveyMle, HarveyBayes)
register(Ar1Errors, Ar1Mle, Ar1Bayes, Ar1Exact)
register(Ols)
register(Sv, SvBayes, SvQml, SvGmm)
register(Garch, GarchMle, GarchBayes)
register(HarProcess, Har)
register(Historical, Ewma)
register(Swarch, MsGarch, SwarchMle, MsGarchMle, MsGarchBayes)
register(TvGqarchM, TvBayes, TvEm)
register(ArchLm, LjungBox, SignBias, OlsSize)
register(PathStatistics)
register(Arima, ArimaMle, YuleWalker, Acf)
register(Adf, PhillipsPerron, Kpss, EngleGranger)
register(RandomWalk, Var, Vecm, Johansen, VecmJohansen, VarOls, Granger)
register(Dcc, DccMle)
register(Msv, MsvBayes)
register(Iv, Gmm)
register(LinearBayes)
register(Target, Rejection, Resampling, Metropolis, RatioOfUniforms)
