"""Parameter values that users give, checked against a problem."""

from collections.abc import Mapping
from typing import Any

import jax
import numpy as np
import xarray as xr

from jaxms.backend.compiling import compiled
from jaxms.backend.trees import Array, Params
from jaxms.errors import InputError, real_array, suggestion
from jaxms.inputs.labelled_values import in_model_order
from jaxms.parameters.restrictions import check_support
from jaxms.parameters.variables import Variable
from jaxms.posterior.binding import Problem
from jaxms.posterior.equation import Equation


def internal_values(problem: Problem, values: Any, argument: str = "params", leading: int | None = None) -> Params:
    """`values`, named like the posterior, in internal form. Each may have a `leading` axis, and then all get one."""
    target = problem.target
    if not isinstance(values, Mapping):
        raise InputError(
            f"{argument} is a {type(values).__name__}: give a dict with the keys {list(target.parameters)}."
        )
    values = dict(values)
    values = {own.named("transition"): 1.0 for own in problem.model.processes if own.size == 1} | values
    known = {name: own for name, own in target.variables.items() if not own.is_free.any()}
    values = {name: own.show(own.fixed_values) for name, own in known.items()} | values
    for name in values.keys() - target.variables.keys():
        raise InputError(f"{argument} has {name!r}, which this model lacks. {suggestion(name, target.variables)}")
    stated = {*values, *(target.variables[name].stands_for for name in values)}
    if absent := [name for name in target.parameters if name not in stated]:
        raise InputError(f"{argument} lacks {absent}: give a value for each of {list(target.parameters)}.")
    for name, value in values.items():
        values[name] = in_model_order(f"{argument}[{name!r}]", value, target.variables[name].dims, problem.coords)
    user = {
        name: _shaped(f"{argument}[{name!r}]", value, target.variables[name], leading) for name, value in values.items()
    }
    laid_out = {name: target.variables[name].unshow(value) for name, value in user.items()}
    for name, value in laid_out.items():
        if not target.variables[name].derived or target.variables[name].stands_for:
            check_support(f"{argument}[{name!r}]", value, target.variables[name])
    target.transitions.check_values(laid_out)
    laid_out = target.equation.from_given(laid_out, argument)
    for name, value in laid_out.items():
        variable = target.variables[name]
        if variable.fixed and not np.allclose(variable.where_free(value, variable.fixed_values), value, 1e-6, 0):
            raise InputError(f"{argument}[{name!r}] differs from what the model's priors fix it at: give those values.")
    return target.to_internal({name: target.variables[name].show(value) for name, value in laid_out.items()})


def _shaped(label: str, value: Any, variable: Variable, leading: int | None) -> np.ndarray:
    if isinstance(value, xr.DataArray) and set(variable.dims) <= set(value.dims):
        value = value.transpose(..., *variable.dims)
    array, shape = real_array(label, value), variable.shown_shape
    if leading is not None and array.shape == (leading, *shape):
        return array
    if array.squeeze().shape == np.empty(shape).squeeze().shape:
        array = array.reshape(shape)
    elif array.ndim or [axis for axis in variable.axes if axis][-1:] != ["regime"]:
        each = f", or {(leading, *shape)} to give {leading} of them" if leading else ""
        raise InputError(f"{label} has shape {array.shape}, but it needs {shape}, with dims {variable.dims}{each}.")
    return np.broadcast_to(array, shape if leading is None else (leading, *shape))


def _stable(equation: Equation, coefficients: Params) -> Array:
    return jax.vmap(equation.admissible)(coefficients)


def require_stationary(problem: Problem, params: Params, argument: str = "params") -> None:
    """Refuses coefficients outside the stable region of a family that has one."""
    equation, name = problem.target.equation, problem.model.lag_variable
    if name is None or not equation.cuts_prior or not problem.model.linear:
        return
    coefficients = {name: np.reshape(params[name], (-1, *equation.variables[name].shape))}
    with jax.enable_x64(True):
        inside = compiled(_stable, once=True)(equation, coefficients)
    if not np.all(inside):
        raise InputError(
            f"{argument}[{name!r}] is not stationary, which {type(problem.model).__name__} requires: use "
            "SwitchingRegression or the VAR's intercept form for that."
        )
