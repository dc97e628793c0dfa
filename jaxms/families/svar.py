"""Structural VARs whose equations and shock variances switch, in the manner of Sims, Waggoner and Zha."""

import dataclasses
import itertools
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar, Self

import numpy as np
from jaxtyping import Float

from jaxms.errors import InputError, broadcast
from jaxms.families.parts import dummies
from jaxms.families.parts.least_squares import LeastSquares
from jaxms.families.parts.linear import members
from jaxms.families.parts.shock_labels import rough_impacts
from jaxms.families.parts.structural_equation import StructuralEquation
from jaxms.families.parts.structural_priors import EQUATION, EquationPrior, RelativeVariances
from jaxms.families.parts.structure import Owners, Relative, Structure
from jaxms.inputs import masks
from jaxms.inputs.columns import check_columns
from jaxms.inputs.labelled import Labelled, checked, in_order
from jaxms.inputs.masks import HETEROSKEDASTICITY, RECURSIVE
from jaxms.inputs.observations import Observations
from jaxms.numerics.supports import Covariance
from jaxms.parameters.ordering import parse_term
from jaxms.parameters.priors import Centered, InverseGamma, Normal, Prior
from jaxms.parameters.processes import Process
from jaxms.parameters.shrinkage import Minnesota, SimsZha, hyperpriors
from jaxms.parameters.units import Units
from jaxms.parameters.variables import Variable
from jaxms.posterior.arguments import as_lags, as_regimes, lag_list, present
from jaxms.posterior.equation import Layout
from jaxms.posterior.model import Binding, Model
from jaxms.posterior.regime_structure import Switching

_WIDTH = 5.0  # in sds of a shock: of the default priors on an equation's level, and on a covariate's effect
_PERSISTENT = 0.8  # a variable with a higher autocorrelation is shrunk towards a random walk by default


@dataclasses.dataclass(frozen=True, kw_only=True)
class SwitchingSVAR(Model):
    """A y_t = c + Σ_l F_l y_{t−l} + B x_t + ε_t, with independent shocks ε_it ~ N(0, v_i).

    The variables are `contemporaneous` (A), `intercept`, `ar`, `beta` and `variance`, and `covariance` is derived from
    them. Each equation and its shock are named after a column of y. A shock's variances are relative: their geometric
    mean over the regimes is one, and its equation's scale gives its size. See `Model` for the common arguments.

    Args:
        lags: 0, an order q for lags 1 to q, or a list.
        switching: "variance" or "equation", for all of them, or single ones such as "equation[rate]".
        identify: "recursive" makes A lower triangular. "heteroskedasticity" leaves it free, and tells the shocks
            apart by how their variances switch. A mask has a row for each equation, with True where an entry of A is
            free. It can also be a dict of the other variables in each equation, such as {"rate": ["inflation"]}.
        reference: Rough impacts, with a column for each shock. Unless A is triangular, the shocks of every draw get
            the signs and the order that are closest to these. By default they are a quick estimate from the data.

    Raises:
        InputError: If an argument is not valid, or two cannot be combined.

    Example:
        >>> changes = jaxms.datasets.macro()[["tbill_rate", "unemployment"]].diff()
        >>> fit = jaxms.sample(jaxms.SwitchingSVAR(), changes)
        >>> fit.posterior["contemporaneous"].dims[2:]
        ('equation', 'column')
    """

    lags: int | Sequence[int] = 1
    switching: Switching = "variance"
    identify: Any = RECURSIVE
    reference: Any = None

    multivariate: ClassVar[bool] = True
    scale_variable: ClassVar[str | None] = "covariance"
    lag_variable: ClassVar[str | None] = "ar"
    divisible: ClassVar[tuple[str, ...]] = ("equation", "variance")
    chooses_order: ClassVar[bool] = True

    def __post_init__(self) -> None:
        self._set("lags", as_lags(self.lags))
        self._set("identify", masks.as_identification(self.identify))
        if not isinstance(self.reference, Labelled | None):
            self._set("reference", checked("reference", self.reference)[1])
        super().__post_init__()
        for name in {own.name for own in self.processes} & {"equation", *self.names}:
            raise InputError(f"A process cannot be called {name!r}, as results use that name: try '{name}_regime'.")
        if self.identify == HETEROSKEDASTICITY:
            self._check_heteroskedasticity()

    def _processes_of(self, name: str) -> list[Process]:
        term = "equation" if name in EQUATION else name
        return [own for own in self.processes if any(parse_term(text)[0] == term for text in self.terms_of(own))]

    def _check_heteroskedasticity(self) -> None:
        process = self.process_of("variance")
        if process is None or process.size == 1 or "variance" not in self.terms:
            raise InputError(
                "identify='heteroskedasticity' needs the variances of all the shocks to switch: give two regimes or "
                "more, with switching='variance'."
            )
        if process in self._processes_of("equation"):
            raise InputError(
                "identify='heteroskedasticity' needs equations that stay as they are while the variances switch. Give "
                "them a process of their own, as in regimes={'policy': 2, 'volatility': 2}."
            )

    def with_regimes(self, regimes: int | Mapping[str, int], **changes: Any) -> Self:
        """Constant variances identify nothing, and the recursive model then has the same likelihood."""
        process, sizes = self.process_of("variance"), as_regimes(regimes)
        if self.identify == HETEROSKEDASTICITY and process is not None:
            constant = (sizes.get(process.name) if isinstance(sizes, Mapping) else sizes) == 1
            changes |= {"identify": RECURSIVE, "reference": None} if constant else {}
        return self.replace(regimes=regimes, **changes)

    @property
    def names(self) -> tuple[str, ...]:
        has = present(ar=self.lags, beta=True, variance=self.switches("variance"))
        return ("contemporaneous", "intercept", *has, *hyperpriors(self.priors))

    @property
    def switchable(self) -> tuple[str, ...]:
        return self.divisible

    def switches(self, name: str) -> bool:
        return bool(self._processes_of(name))

    def process_of(self, name: str) -> Process | None:
        """None too if its terms go with different processes."""
        owners = self._processes_of(name)
        return owners[0] if len(owners) == 1 else None

    @property
    def reads(self) -> tuple[str, ...]:
        return ("exog",)

    @property
    def layout(self) -> Layout:
        order = max(lag_list(self.lags), default=0)
        return Layout(skip=order, given=order, reach=order)

    def coords(self, data: Observations) -> dict[str, Sequence[Any]]:
        columns = dict.fromkeys(("equation", "column", "lagged_column", "other_column"), data.names)
        return {"lag": lag_list(self.lags), "covariate": data.exog_names, **columns}

    def _owners(self, term: str, names: Sequence[str]) -> list[Process | None]:
        owners: list[Process | None] = [None] * len(names)
        for process in self.processes:
            for place in np.flatnonzero(members("switching", self.terms_of(process), term, names)).tolist():
                if (other := owners[place]) is not None:
                    raise InputError(
                        f"'{term}[{names[place]}]' cannot switch with both {other.name!r} and {process.name!r}: give "
                        "it to one of them."
                    )
                owners[place] = process
        return owners

    def structure(self, names: Sequence[str]) -> Structure:
        """A variance that would switch with its own equation is left constant, as the equation's scale does that."""
        equations, stated = self._owners("equation", names), self._owners("variance", names)
        variances = (None if own == other else own for own, other in zip(stated, equations, strict=True))
        free = tuple(map(tuple, masks.free_entries(self.identify, names).tolist()))
        return Structure(free, Owners(tuple(equations)), Owners(tuple(variances)))

    def order_candidates(self, process: Process, coords: Mapping[str, Sequence[Any]]) -> Sequence[str]:
        names = coords["column"]
        structure = self.structure(names)
        owners = zip(names, structure.variances.processes, strict=True)
        terms = [f"variance[{name}]" for name, owner in owners if owner == process]
        for name, owner, free in zip(names, structure.equations.processes, structure.free, strict=True):
            if owner == process:
                others = dict.fromkeys([name, *itertools.compress(names, free)])
                terms += [*(f"contemporaneous[{name}, {other}]" for other in others), f"intercept[{name}]"]
                terms += [f"ar[{lag}, {name}, {other}]" for lag in coords["lag"] for other in names]
                terms += [f"beta[{name}, {other}]" for other in coords["covariate"]]
        return terms or self.terms_of(process)

    def variables(self, data: Observations) -> dict[str, Variable]:
        structure, n, coords = self.structure(data.names), len(data.names), self.coords(data)
        variables = {"contemporaneous": structure.equations.coefficients(("equation", "column"), structure.mask)}
        dims = {
            "intercept": ("equation",),
            "ar": ("lag", "equation", "lagged_column"),
            "beta": ("equation", "covariate"),
        }
        for name, own in dims.items():
            if (free := np.ones([len(coords[dim]) for dim in own], bool)).size:
                variables[name] = structure.equations.coefficients(own, free)
        if self.switches("variance"):
            variables["variance"] = structure.variances.variable(("equation",), Relative(structure.variances))
        covariance = Variable(("regime", "column", "other_column"), Covariance((self.regime_count, n, n)), "derived")
        return variables | dummies.hyperparameters(self.priors) | {"covariance": covariance}

    def own_variables(self, data: Observations) -> dict[str, Variable]:
        """The family's own already know their processes."""
        of_the_errors = self.observation_law.parameters(self)
        owners = {name: self.process_of(name) for name in of_the_errors}
        shared = {name: own.of(owner) if (owner := owners[name]) else own for name, own in of_the_errors.items()}
        return self.variables(data) | shared

    def default_priors(self, data: Observations) -> dict[str, Prior]:
        lags, prior = lag_list(self.lags), self.priors.get("ar")
        fit, scales = LeastSquares.on(data, lags), dummies.own_scales(data, lags)
        if isinstance(prior, SimsZha) and prior.scale is not None:
            scales = dummies.by_variable(prior.in_order("ar", self.coords(data)), "scale", len(scales))
        firsts = [LeastSquares.of(column[:, None], data.exog[:, :0], (1,), data.position) for column in data.y.T]
        return {
            "contemporaneous": Normal(0, 1 / scales),
            "intercept": Centered(0, _WIDTH),
            "ar": Minnesota(own_lag=[own.slopes.item() > _PERSISTENT for own in firsts]),
            "beta": Normal(0, _WIDTH * np.max(fit.y_scale / scales) / fit.x_scale),
            "variance": InverseGamma(2, 2),
            **hyperpriors(self.priors),
        }

    def resolved(self, data: Observations) -> Model:
        model, lags = super().resolved(data), lag_list(self.lags)
        if isinstance(prior := model.priors.get("ar"), Minnesota):
            if prior.cross not in (1, Minnesota.cross):
                raise InputError(
                    "A structural equation has no own variable, so Minnesota's cross cannot apply: drop it."
                )
            prior = SimsZha(prior.tightness, prior.decay, prior.own_lag, sum_of_coefficients=0, initial_observation=0)
        if isinstance(prior, SimsZha):
            model = model.replace(priors={**model.priors, "ar": dummies.spelled_out(prior, data, lags)})
        return model if self.structure(data.names).triangular else model.replace(reference=self._reference(data))

    def _reference(self, data: Observations) -> Float[np.ndarray, "n n"]:
        names, fit = data.names, LeastSquares.on(data, lag_list(self.lags))
        if self.reference is None:
            enough = len(fit.residuals) > fit.slopes.shape[1] + 2 * len(names)
            impacts = rough_impacts(fit.residuals, self.structure(names).mask) if enough else np.eye(len(names))
            return np.asarray(fit.y_scale[:, None] * impacts)
        given = in_order("reference", self.reference, {"column": names, "shock": names})
        impacts = broadcast("reference", given, (len(names),) * 2, ("column", "shock"))
        if np.linalg.matrix_rank(impacts / fit.y_scale[:, None]) < len(names) or not impacts.diagonal().all():
            raise InputError("reference must have independent columns, and each shock must move its own variable.")
        return impacts

    def check_data(self, data: Observations) -> None:
        check_columns("exog", data.exog[data.position >= self.layout.skip], data.exog_names, constant=True)
        LeastSquares.on(data, lag_list(self.lags)).check_noise(data.names)

    def equation(self, binding: Binding) -> StructuralEquation:
        data, variables, lags = binding.data, binding.variables, lag_list(self.lags)
        for name in (name for name in self.names if name in variables and variables[name].fixed):
            raise InputError(f"SwitchingSVAR cannot hold {name!r} fixed: for zeros in A, give identify= a mask.")
        fit, structure = LeastSquares.on(data, lags), self.structure(data.names)
        sds = np.sqrt(fit.residual_variance)
        reference = np.diag(fit.y_scale * sds) if structure.triangular else np.array(self.reference)
        summed = {"contemporaneous": (-1,), "ar": (-3, -1), "beta": (-1,)}
        units = Units(
            scale={
                "contemporaneous": 1 / fit.y_scale,
                "intercept": np.ones(variables["intercept"].shape),
                "ar": 1 / fit.y_scale,
                "beta": 1 / fit.x_scale,
            },
            shift={},
            centers={"contemporaneous": -fit.y_center, "ar": fit.y_center, "beta": fit.x_center},
            summed=tuple((name, axes) for name, axes in summed.items() if name in variables),
            anchor="intercept",
        )
        prior = EquationPrior.bind(binding, structure, fit, lags, reference)
        return StructuralEquation(
            **binding.fields(units, fit.y_center, fit.y_scale),
            lags=lags,
            seasons=1,
            lag_offset=np.zeros((len(lags), len(sds))),
            exog=binding.pad((data.exog[self.layout.skip :] - fit.x_center) / fit.x_scale),
            reference=prior.least_squares,
            residual_variance=fit.residual_variance,
            coefficients=prior,
            relative=RelativeVariances.bind(binding, structure.variances) if "variance" in variables else None,
            start=np.linalg.inv(prior.reference) if structure.rotates else np.diag(np.sign(reference.diagonal()) / sds),
        )
