"""A forecast averaged over models, each of which gives its share of the draws."""

import dataclasses
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxms.analysis.draws import host_generator
from jaxms.analysis.prediction.forecast import Forecast
from jaxms.errors import InputError


@dataclasses.dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AveragedForecast(Forecast):
    """The coordinate `model` of its draws says whose each is."""

    parts: Mapping[str, Forecast]  # the likeliest model first

    @classmethod
    def of(cls, parts: Mapping[str, Forecast], seed: int) -> "AveragedForecast":
        counts = np.array([len(part.draws) for part in parts.values()])
        order, shares = host_generator(seed).permutation(counts.sum()), counts / counts.sum()

        def joined(name: str) -> xr.DataArray:
            whole = xr.concat([getattr(part, name) for part in parts.values()], "sample")
            return whole.assign_coords(model=("sample", np.repeat(list(parts), counts))).isel(sample=order)

        first, sd = next(iter(parts.values())), None
        if any(part._sd is not None for part in parts.values()):
            draws = [part.draws.to_numpy().reshape(len(part.draws), -1) for part in parts.values()]
            means = np.array([own.mean(axis=0) for own in draws])
            within = np.array([part.summary()["sd"] for part in parts.values()]) ** 2
            sd = np.sqrt(shares @ (within + (means - shares @ means) ** 2)).reshape(len(first.index), -1)
        each = "; ".join(f"{share:.1%} with {label}" for label, share in zip(parts, shares, strict=True))
        notes = (f"Averaged over the models: {each}.", *(note for part in parts.values() for note in part.notes))
        fields = {field.name: getattr(first, field.name) for field in dataclasses.fields(first)}
        fields |= {"draws": joined("draws"), "regimes": joined("regimes"), "notes": tuple(dict.fromkeys(notes))}
        fields["_sd"] = sd
        return cls(**fields, parts=parts)

    def regime_probabilities(self, process: str | None = None) -> pd.DataFrame:
        raise InputError("Regimes differ from model to model, so they have no average: use .best.forecast(horizon).")

    def _moments(self, cumulative: bool) -> tuple[np.ndarray, np.ndarray]:
        shares = [len(part.draws) for part in self.parts.values()]
        means, within = map(np.array, zip(*(part._moments(cumulative) for part in self.parts.values()), strict=True))
        offsets = means - (mean := np.average(means, 0, shares))
        return mean, np.average(within + offsets[..., None] * offsets[..., None, :], 0, shares)

    def density(self, values: ArrayLike | None = None, column: str | None = None) -> pd.DataFrame:
        first, *others = self.parts.values()
        total = len(first.draws) * first.density(values, column)
        return sum((len(part.draws) * part.density(total.index, column) for part in others), total) / len(self.draws)
