"""The weights α, γ and β of a GARCH variance, and the region where it is stationary."""

from collections.abc import Sequence

from jaxtyping import Float

from jaxms.backend.trees import Array, Params

MOST_PERSISTENCE = 0.9999  # at 1, ω could vanish, and a run of zeros would leave no proper posterior
SHARES = {"alpha": 1.0, "gamma": 0.5, "beta": 1.0}  # of each weight in the persistence


def persistence(params: Params, names: Sequence[str] = tuple(SHARES)) -> Float[Array, "..."]:
    return sum(SHARES[name] * params[name] for name in names if name in params)


def room_for_alpha(params: Params) -> Float[Array, "#K"]:
    return MOST_PERSISTENCE - persistence(params, ("gamma", "beta"))


def room_for_gamma(params: Params) -> Float[Array, "#K"]:
    return MOST_PERSISTENCE - params["beta"]
