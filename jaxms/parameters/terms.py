"""Priors on single terms, such as "beta[oil]" or "ar[2]", and how they join the prior on the rest of their variable."""

import dataclasses
import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxms.errors import InputError, broadcast, suggestion
from jaxms.inputs.labelled import Axes, is_of_regimes
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.priors import Elementwise, Fixed, Normal, PartlyCentered, Prior, Uniform
from jaxms.parameters.variables import Variable

_ALL = ":"
_TERM_DIMS = ("lag", "covariate")  # what a lone label means in `switching`, and so here too
Element = dict[str, int]  # a place along some of a variable's dims


def _place(text: str, dim: str, axes: Axes, by_number: bool) -> int | None:
    labels = list(map(str, axes[dim]))
    if text.isdecimal() and is_of_regimes(dim, axes[dim]):
        numbers = list(map(str, range(len(labels))))
        labels = (labels if text in labels else numbers) if by_number else []
    return labels.index(text) if text in labels else None


def _readings(label: str, axes: Axes) -> list[Element]:
    """A label names all the dims, with ":" for the whole of one, or just some of them. A name may hold commas."""
    readings = []
    for count in range(1, len(axes) + 1):
        parts = [part.strip() for part in label.split(",", count - 1)] if count > 1 else [label]
        whole = count == len(axes)
        for dims in itertools.combinations(axes, count) if len(parts) == count else ():
            named = {dim: part for dim, part in zip(dims, parts, strict=True) if not (whole and part == _ALL)}
            places: Any = {dim: _place(part, dim, axes, whole or "lag" not in axes) for dim, part in named.items()}
            readings += [] if None in places.values() else [places]
    return readings


def element_of(term: str, axes: Axes) -> Element:
    name, label = parse_term(term)
    if label is None:
        return {}
    readings = _readings(label, axes)
    readings = [own for own in readings if len(own) == 1 and next(iter(own)) in _TERM_DIMS] or readings
    if len(readings) == 1:
        return readings[0]
    if not axes:
        raise InputError(f"priors has {term!r}, but {name!r} is one number here: write {name!r}, or let it switch.")
    form = f"In full it is {name}[{', '.join(axes)}], with {_ALL!r} for all of a dim."
    if readings:
        raise InputError(f"priors has {term!r}, which can be read in several ways. {form}")
    own = [dim for dim in axes if dim in _TERM_DIMS] or axes
    choices = dict.fromkeys(f"{name}[{text}]" for dim in own for text in axes[dim])
    raise InputError(f"priors has {term!r}, which the model lacks. {suggestion(term, choices)} {form}")


def _in_full(name: str, element: Element, axes: Axes) -> str:
    """With regimes by number, so that it outlasts a change of their names."""
    labels = {dim: range(len(own)) if is_of_regimes(dim, own) else own for dim, own in axes.items()}
    return f"{name}[{', '.join(str(labels[dim][element[dim]]) if dim in element else _ALL for dim in axes)}]"


def in_order(name: str, given: Mapping[str, Prior], axes: Axes) -> dict[str, Prior]:
    """The priors on one variable and its terms, free of labelled values and of the regimes' names."""
    ordered, seen = {}, []
    for term, prior in given.items():
        element = element_of(term, axes)
        prior = prior.in_order(term, {dim: own for dim, own in axes.items() if dim not in element})
        leaves_some = isinstance(prior, Fixed) and not element and (len(given) > 1 or prior.is_partial)
        if (leaves_some and axes) or any(is_of_regimes(dim, axes[dim]) for dim in element):
            term = _in_full(name, element, axes)
        if term in ordered or (element and element in seen):
            raise InputError(f"priors names {term!r} twice, in two spellings: keep one.")
        ordered[term] = prior
        seen.append(element)
    return ordered


def joined(
    name: str, whole: Prior, terms: Mapping[str, Prior], variable: Variable, axes: Axes
) -> tuple[Prior, np.ndarray]:
    """One prior for the variable, and the values at which it is fixed, or NaN. The narrower of two terms wins."""
    fixed = np.full(variable.shown_shape, np.nan)
    elements = {term: element_of(term, axes) for term in terms}
    elementwise = isinstance(whole, Elementwise)
    only_fixed = all(isinstance(own, Fixed) for own in terms.values())
    if terms.keys() - {name} and (not elementwise or (isinstance(whole, Uniform) and not only_fixed)):
        raise InputError(
            f"The {type(whole).__name__} prior is on the whole of {name!r}, so {list(terms)[-1]!r} cannot have its "
            f"own: give {name!r} a prior with a value for each element, such as Normal, or fix all of it."
        )
    for term in sorted(terms, key=lambda term: len(elements[term])):
        prior, index = terms[term], tuple(elements[term].get(dim, slice(None)) for dim in axes)
        shape, dims = np.shape(fixed[index]), [dim for dim in axes if dim not in elements[term]]
        if isinstance(prior, Fixed):
            values = broadcast(f"The fixed value of {term!r}", np.array(prior.value, float), shape, dims)
            fixed[index] = np.where(np.isnan(values), fixed[index], values)
            continue
        fixed[index] = np.nan
        if isinstance(prior, Normal) and isinstance(whole, Normal) and type(prior) is not type(whole):
            prior, whole = PartlyCentered.of(prior), PartlyCentered.of(whole)
        if type(prior) is not type(whole):
            raise InputError(
                f"The prior on {term!r} is {prior}, but the rest of {name!r} has {whole}: give both one kind, or Fixed."
            )
        fields = {}
        for field in (field.name for field in dataclasses.fields(whole)):
            rest = broadcast(f"The prior {field} of {name!r}", getattr(whole, field), fixed.shape, axes)
            fields[field] = rest.copy()
            fields[field][index] = broadcast(f"The prior {field} of {term!r}", getattr(prior, field), shape, dims)
        whole = whole.replace(**fields)
    return whole, variable.unshow(fixed)
