"""Ways to give the components' proportions. Give one as `Mixture(mixing=...)`."""

from pymixreg.mixing._integrated import IntegratedBeta, IntegratedDirichlet
from pymixreg.mixing._local import Local

__all__ = ["IntegratedBeta", "IntegratedDirichlet", "Local"]
