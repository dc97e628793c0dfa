"""Single-date updates of the path, for an autoregression of deviations from a switching mean."""

import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from jaxms.backend.hints import kept
from jaxms.backend.reductions import pick, total
from jaxms.backend.trees import Array, Key
from jaxms.numerics import random
from jaxms.posterior.local import PathContext, draw_regime


def backward_pass(
    key: Key,
    path: Int[Array, "N"],
    context: PathContext,
    errors: Float[Array, "N K"],
    date_counts: Float[Array, "N"],
    means: Float[Array, "K"],
    ar: Float[Array, "#K p"],
    variances: Float[Array, "#K"],
) -> Int[Array, "N"]:
    """Redraws each date from the last down to date p, in O(N p). The first p dates are left as they are.

    `errors[t, k]` is date t's error if its regime were k. Raising that date's mean by Δ raises the error l dates later
    by Δ φ_l, and so lowers the log density by Δ R + Δ² Q / 2, with R = Σ_l φ_l e_{t+l} / σ² and Q = Σ_l φ_l² / σ².
    """
    order, precisions, log_sds = ar.shape[1], kept(1 / variances), kept(jnp.log(variances) / 2)
    into, out_of = context.around()
    from_earlier = pick(jnp.moveaxis(into, 1, 0), jnp.roll(path, 1)[:, None])
    common = len(ar) == 1

    def update(carry: tuple[Array, ...], inputs: tuple[Array, ...]) -> tuple[tuple[Array, ...], Array]:
        (later_errors, later_weights, later_path), (own, error, counts, log_into, log_out_of, u) = carry, inputs
        slopes = ar[0] if common else pick(ar, later_path)
        r = kept(total(slopes * later_weights * later_errors))
        q = kept(total(slopes * later_weights * slopes))
        change = means - pick(means, own)
        log_own = jnp.where(counts > 0, -counts * (precisions * error**2 / 2 + log_sds), 0)
        log_weights = log_own - change * (r + change * q / 2) + log_into + pick(log_out_of, later_path[0])
        regime = kept(draw_regime(kept(log_weights), u))
        newest = (pick(error, regime), counts * pick(precisions, regime), regime)
        older = (later_errors + slopes * kept(pick(change, regime)), later_weights, later_path)
        return tuple(jnp.concatenate([new[None], old[:-1]]) for new, old in zip(newest, older, strict=True)), regime

    inputs = (path, errors, date_counts, from_earlier, out_of, random.uniform(key, path.shape))
    start = (jnp.zeros(order), jnp.zeros(order), jnp.zeros(order, path.dtype))
    drawn = jax.lax.scan(update, start, jax.tree.map(lambda values: values[order:], inputs), reverse=True)[1]
    return jnp.concatenate([path[:order], drawn])
