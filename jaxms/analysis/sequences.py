"""Given the parameters, pooled sequences are independent, so each can be analysed as a series of its own."""

from typing import Any

import numpy as np

from jaxms.engine.results import Run
from jaxms.errors import InputError, suggestion
from jaxms.posterior.binding import bind


def one_sequence(run: Run, label: Any, verb: str | None = None) -> Run:
    """The draws with the data of one sequence: by default the first, unless a `verb` needs it to be named.

    Its prior and its evidence are not those of a fit to that sequence.
    """
    problem, data = run.problem, run.problem.data
    if data.sequences is None:
        if label is not None:
            raise InputError(f"sequence={label!r} was given, but this fit has one series: leave it out.")
        return run
    if label is None and verb is not None:
        raise InputError(f"{verb} goes by sequence: give sequence=, such as {data.sequence_labels[:1].tolist()[0]!r}.")
    number = 0 if label is None else sequence_number(data.sequence_labels, label)
    first, end = data.bounds[number : number + 2]
    own, skip = bind(problem.model, data.sequence(number)), problem.model.layout.skip
    inside: dict[str, np.ndarray] = {}  # for each latent variable, its entries that belong to the sequence
    for part in problem.target.contributions:
        rows = part.observations(problem.target.equation)
        inside |= dict.fromkeys(part.variables, (rows >= first + skip) & (rows < end))

    def of_the_sequence(values: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
        present = (name for name in values if name in own.target.variables)
        return {
            name: values[name].compress(inside[name], axis=2) if name in inside else values[name] for name in present
        }

    if (stored := run.stored) is not None:
        run = run.replace(stored=stored._replace(dated={k: v[first : end - skip] for k, v in stored.dated.items()}))
    paths = run.paths[..., first : end - skip]
    return run.replace(problem=own, draws=of_the_sequence(run.draws), thinned=of_the_sequence(run.thinned), paths=paths)


def has_sequence(labels: Any, label: Any) -> bool:
    """A command line gives every label as text."""
    if np.ndim(label):
        raise InputError(f"sequence={label!r} is not one label: give one, such as {labels[:1].tolist()[0]!r}.")
    return label in labels or label in labels.astype(str)


def sequence_number(labels: Any, label: Any) -> int:
    if not has_sequence(labels, label):
        raise InputError(f"There is no sequence {label!r}. {suggestion(label, labels)}")
    return (labels if label in labels else labels.astype(str)).get_loc(label)
