"""The distributions that components can have. Give one as `Mixture(family=...)`."""

from pymixreg.families._binomial import Binomial
from pymixreg.families._categorical import Categorical
from pymixreg.families._censored import Censored
from pymixreg.families._choice import Choice
from pymixreg.families._cured import Cured
from pymixreg.families._from_pymc import FromPyMC
from pymixreg.families._gamma import Gamma
from pymixreg.families._kernel import Kernel
from pymixreg.families._multinomial import Multinomial
from pymixreg.families._multivariate_normal import MultivariateNormal
from pymixreg.families._normal import Normal
from pymixreg.families._poisson import Poisson
from pymixreg.families._semiparametric import LocationScale, SymmetricLocation
from pymixreg.families._student_t import StudentT
from pymixreg.families._without_parameters import Noise, PointMass
from pymixreg.families._zeros import Hurdle, ZeroInflated

__all__ = [
    "Binomial",
    "Categorical",
    "Censored",
    "Choice",
    "Cured",
    "FromPyMC",
    "Gamma",
    "Hurdle",
    "Kernel",
    "LocationScale",
    "Multinomial",
    "MultivariateNormal",
    "Noise",
    "Normal",
    "PointMass",
    "Poisson",
    "StudentT",
    "SymmetricLocation",
    "ZeroInflated",
]
