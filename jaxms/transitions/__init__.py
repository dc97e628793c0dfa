"""How regimes follow one another: matrices from parameters, and the Gibbs block of those parameters."""

from jaxms.transitions.base import BoundTransitions, Transitions
from jaxms.transitions.dirichlet import Markov, Periodic
from jaxms.transitions.duration import DurationDependent
from jaxms.transitions.learned import LearnedMarkov
from jaxms.transitions.logistic import Logistic

__all__ = ["BoundTransitions", "DurationDependent", "LearnedMarkov", "Logistic", "Markov", "Periodic", "Transitions"]
