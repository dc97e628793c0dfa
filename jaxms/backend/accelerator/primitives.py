"""The operations behind `hints.everywhere` and `hints.kept`."""

from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxms.backend import hints

_BARRIERS_STOP_FUSION = (0, 12)  # the first version of JAX in which they do

everywhere = Primitive(hints.EVERYWHERE)
everywhere.def_abstract_eval(lambda _: jax.core.ShapedArray((), bool))
batching.primitive_batchers[everywhere] = lambda args, _: (everywhere.bind(*args), None)
mlir.register_lowering(everywhere, mlir.lower_fun(jnp.all, multiple_results=False))

_identity = jax.jit(lambda x: x)


def _lower_kept(context: Any, x: Any, *, as_kernel: bool) -> Any:
    """XLA fuses nothing across a barrier, a kernel or a wait. A wait emits no code, but stays inside its loop."""
    from jaxlib.mlir.dialects import stablehlo

    if jax.version.__version_info__ >= _BARRIERS_STOP_FUSION:
        return [stablehlo.optimization_barrier([x])]
    if as_kernel:
        return mlir.lower_fun(lambda x: [hints.as_kernel(_identity(jax.lax.optimization_barrier(x)))])(context, x)
    from jaxlib.mlir.dialects import mhlo

    return [mhlo.add_dependency(x, stablehlo.create_token())]


kept = Primitive(hints.KEPT)
kept.def_impl(lambda x, as_kernel: x)
kept.def_abstract_eval(lambda x, as_kernel: x)
mlir.register_lowering(kept, _lower_kept)
batching.defvectorized(kept)
ad.defjvp(kept, lambda tangent, x, as_kernel: tangent)
