"""Ways to give the components' proportions. Give one as `Mixture(mixing=...)`."""

from pymixreg.mixing._integrated import IntegratedBeta, IntegratedDirichlet
from pymixreg.mixing._local import Local
from pymixreg.mixing._markov import Markov

__all__ = ["IntegratedBeta", "IntegratedDirichlet", "Local", "Markov"]
