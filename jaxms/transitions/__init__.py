"""How regimes follow one another: matrices from parameters, and the Gibbs block of those parameters."""

from jaxms.transitions.base import Law, Transitions
from jaxms.transitions.dirichlet import Markov, Periodic
from jaxms.transitions.logistic import Logistic

__all__ = ["Law", "Logistic", "Markov", "Periodic", "Transitions"]
