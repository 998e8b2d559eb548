"""Every distribution of innovations, by the name that a job uses. A new one is added here."""

from volsim.core.distributions.base import NORMAL, Distribution
from volsim.core.distributions.ged import GED
from volsim.core.distributions.student_t import SKEW_T, STUDENT_T

DISTRIBUTIONS: dict[str, Distribution] = {
    each.name: each for each in (NORMAL, STUDENT_T, GED, SKEW_T)
}
