"""Options that any family can take. Each is one file that brings its own variables, density terms and blocks."""

from jaxms.posterior.options.base import Option
from jaxms.posterior.options.gaps import Gaps
from jaxms.posterior.options.known import KnownRegimes
from jaxms.posterior.options.visits import VisitAll

__all__ = ["Gaps", "KnownRegimes", "Option", "VisitAll"]
