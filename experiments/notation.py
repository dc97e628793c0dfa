"""Posterior draws under the names that the papers use."""


def _flat(fit):
    return {name: array.to_numpy().reshape(-1, *array.shape[2:]) for name, array in fit.posterior.items()}


def albert_chib(fit):
    draws = _flat(fit)
    mean, variance, moves = draws["mean"], draws["variance"].reshape(len(draws["mean"]), -1), draws["transition"]
    named = {"beta": mean[:, 0]}
    if mean.shape[1] > 1:
        named["gamma"] = mean[:, 1] - mean[:, 0]
    if "ar" in draws:
        named |= {f"phi{lag}": column for lag, column in enumerate(draws["ar"].T, 1)}
    named["sigma2"] = variance[:, 0]
    if variance.shape[1] > 1:
        named["tau2"] = variance[:, 1] - variance[:, 0]
    return named | ({"a": moves[:, 0, 1], "b": moves[:, 1, 0]} if mean.shape[1] > 1 else {})


def regression(fit):
    draws, named = _flat(fit), {}

    def add(name, values):
        named.update(
            {name: values} if values.ndim == 1 else {f"{name}[{k}]": column for k, column in enumerate(values.T)}
        )

    add("intercept", draws["intercept"])
    for place, lag in enumerate(fit.posterior["lag"].to_numpy()):
        add(f"ar{lag}", draws["ar"][..., place])
    if "beta" in draws:
        named |= dict(zip(fit.posterior["covariate"].to_numpy().tolist(), draws["beta"].T, strict=True))
    add("variance", draws["variance"])
    if draws["intercept"].ndim > 1:
        named["gap"] = draws["intercept"][:, 1] - draws["intercept"][:, 0]
    leave = draws["transition"][..., [0, 1], [1, 0]]
    if leave.ndim == 2:
        add("leave", leave)
    else:
        named |= {f"leave[{v},{k}]": leave[:, v, k] for v in range(leave.shape[1]) for k in range(2)}
    return named


def shami_forbes(fit):
    draws = _flat(fit)
    (low, high), moves = draws["growth"].T, draws["transition"]
    named = {name: draws[name] for name in ("alpha", "level0", "variance")}
    return named | {
        "growth0": low,
        "growth1": high,
        "gap": high - low,
        "stay0": moves[:, 0, 0],
        "stay1": moves[:, 1, 1],
    }


BY_FAMILY = {"HamiltonAR": albert_chib, "SwitchingRegression": regression, "SwitchingSmoothing": shami_forbes}


def as_in_the_paper(fit):
    return BY_FAMILY[type(fit.model).__name__](fit)
