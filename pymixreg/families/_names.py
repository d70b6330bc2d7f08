"""The families that the user may give by name."""

from typing import Any

from pymixreg._messages import listing, nearest
from pymixreg.families._beta import Beta
from pymixreg.families._binomial import Binomial
from pymixreg.families._categorical import Categorical
from pymixreg.families._exponential import Exponential
from pymixreg.families._gamma import Gamma
from pymixreg.families._loglogistic import LogLogistic
from pymixreg.families._lognormal import LogNormal
from pymixreg.families._multinomial import Multinomial
from pymixreg.families._multivariate_normal import MultivariateNormal
from pymixreg.families._negative_binomial import NegativeBinomial
from pymixreg.families._nominal import Nominal
from pymixreg.families._normal import Normal
from pymixreg.families._options import FamilyOptions, RegressionOptions
from pymixreg.families._ordinal import Ordinal
from pymixreg.families._poisson import Poisson
from pymixreg.families._student_t import StudentT
from pymixreg.families._weibull import Weibull

BY_NAME: dict[str, FamilyOptions] = {
    "normal": Normal(),
    "t": StudentT(),
    "poisson": Poisson(),
    "negative_binomial": NegativeBinomial(),
    "binomial": Binomial(),
    "gamma": Gamma(),
    "lognormal": LogNormal(),
    "weibull": Weibull(),
    "exponential": Exponential(),
    "loglogistic": LogLogistic(),
    "beta": Beta(),
    "ordinal": Ordinal(),
    "nominal": Nominal(),
    "mvnormal": MultivariateNormal(),
    "categorical": Categorical(),
    "multinomial": Multinomial(),
}


def named(family: Any) -> FamilyOptions:
    if isinstance(family, FamilyOptions):
        return family
    if isinstance(family, type) and issubclass(family, FamilyOptions):
        raise TypeError(f"family must be an object, and not its class. Write {family.__name__}().")
    if not isinstance(family, str):
        raise TypeError(f"family must be a name or an object from pmr.families, not {family!r}.")
    if family not in BY_NAME:
        raise ValueError(f"There is no family {family!r}. {nearest(family, list(BY_NAME))}")
    return BY_NAME[family]


def one_of_these(family: Any, names: tuple[str, ...], wrapper: str) -> RegressionOptions:
    """The family inside a wrapper, which takes only those of some names."""
    options = named(family)
    if type(options) not in [type(BY_NAME[name]) for name in names]:
        raise ValueError(f"{wrapper} takes the families {listing(names)}, and not {family!r}.")
    assert isinstance(options, RegressionOptions)
    return options
