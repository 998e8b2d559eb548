"""Every variance equation, by the name that a job uses. A new one is added here."""

from volsim.models.garch.equations.base import VarianceEquation
from volsim.models.garch.equations.component import Component
from volsim.models.garch.equations.egarch import Egarch
from volsim.models.garch.equations.figarch import Figarch
from volsim.models.garch.equations.powers import Aparch, GarchEquation, Gjr, Gqarch
from volsim.models.garch.equations.realized import Realized

EQUATIONS: dict[str, type[VarianceEquation]] = {
    each.name: each
    for each in (GarchEquation, Gjr, Egarch, Gqarch, Aparch, Figarch, Component, Realized)
}
