"""A file holds none of a user's code. It holds the results that need that code, and the means to recognise it again."""

import dataclasses
from collections.abc import Iterator, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from jaxms.analysis.convergence.misfit import about_fit
from jaxms.analysis.draws import over_draws, padded_params, some_params
from jaxms.analysis.findings import PROBABILITY_DRAWS, stored_name
from jaxms.analysis.regimes import path, probabilities
from jaxms.backend.trees import Array, Params
from jaxms.engine.checkpoints import differences
from jaxms.engine.results import Run, Stored
from jaxms.errors import InputError
from jaxms.inputs.functions import UserFunction
from jaxms.posterior.binding import bind
from jaxms.posterior.model import Model
from jaxms.posterior.target import Target
from jaxms.spec import Spec, to_plain

_PROBED_DRAWS = 16
_RELATIVE_ROUNDING, _ROUNDING = 1e-10, 1e-5  # of a log density, between machines and versions of JAX
# A fit may have been relabelled or named since, and the user may have added what the posterior does not depend on.
_MAY_DIFFER = ("order_by", "regime_names", "draw", "conditionals", "discrete")


def _functions(value: Any) -> Iterator[UserFunction]:
    if isinstance(value, UserFunction):
        yield value
    elif isinstance(value, Spec):
        yield from _functions({field.name: getattr(value, field.name) for field in dataclasses.fields(value)})
    elif isinstance(value, Mapping):
        for item in value.values():
            yield from _functions(item)


def _log_densities(target: Target, params: Params) -> Float[Array, "2"]:
    return jnp.stack([target.likelihood.log_marginal(params), target.prior.log_density(params)])


def _probed(run: Run) -> Float[np.ndarray, "draws 2"]:
    """The log-likelihood and log prior of a few draws. Unlike a digest, they outlast a new version of JAX."""
    params = padded_params(run.problem, some_params(run, _PROBED_DRAWS))
    return over_draws(_log_densities, run.problem.padded, params, size=_PROBED_DRAWS)


def to_store(run: Run) -> Stored | None:
    """None if the model is all jaxms's own."""
    model = run.problem.model
    functions = list(_functions(model))
    if any(function.is_absent for function in functions) or not functions:
        return run.stored
    dated = {"path": path.joint_path(run, path.DRAWS)}
    for process in dict.fromkeys((model.process(None), *model.processes)):
        for statistic, kinds in zip(
            ("mean", "sd"), probabilities.probability_moments(run, PROBABILITY_DRAWS, process), strict=True
        ):
            dated |= {stored_name(process, kind, statistic): values for kind, values in kinds.items()}
    return Stored(dated, about_fit(run), _probed(run).tolist())


def _outline(plain: Any) -> Any:
    """Without what only stands for code."""
    if not isinstance(plain, dict):
        return plain
    if plain.get("type") in ("UserFunction", "NumPyroPrior"):
        return {"type": plain["type"], "shape": plain.get("shape")}
    return {key: _outline(value) for key, value in plain.items()}


def with_model(run: Run, model: Model, file: str) -> Run:
    """The run from that file with the user's own model in it, if that has the posterior which was sampled."""
    saved, data = run.problem.model, run.problem.data

    def refusal(reason: str) -> InputError:
        return InputError(
            f"model is not the one that {file!r} was fitted with: {reason}. Restore that, or leave model= out, which "
            "still gives the draws, the regime probabilities and the tables."
        )

    try:
        given = bind(model, data).model
    except InputError as error:
        raise refusal(f"it does not suit the data. {str(error).removesuffix('.')}") from None
    outlines = [_outline({k: v for k, v in to_plain(own).items() if k not in _MAY_DIFFER}) for own in (saved, given)]
    if found := differences("model", *outlines):
        raise refusal(f"it differs in {', '.join(found)}")
    problem = bind(given.replace(order_by=saved.order_by, regime_names=saved.regime_names), data)
    if odd := problem.target.variables.keys() ^ run.problem.target.variables.keys():
        raise refusal(f"only one of the two has the variable {min(odd)!r}")
    restored = run.replace(problem=problem, stored=None)
    if run.stored is not None:
        same = np.isclose(_probed(restored), run.stored.log_densities, _RELATIVE_ROUNDING, _ROUNDING, equal_nan=True)
        if not same.all():
            cause = "its priors give" if same[:, 0].all() else "its function, or a value that this reads, gives"
            raise refusal(f"{cause} the saved draws another density")
    return restored
