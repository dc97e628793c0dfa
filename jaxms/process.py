"""Facts about this process that must be noted when jaxms is first imported."""

import os
import sys
import time

IMPORTED_AT = time.time()
_forked_from_jax = False


def _note_fork() -> None:
    global _forked_from_jax
    bridge = sys.modules.get("jax._src.xla_bridge")  # no public function tells this without starting a back end
    _forked_from_jax = bool(getattr(bridge, "_backends", None))


def refuse_if_forked() -> None:
    """A forked process inherits JAX's locks but not its threads, so any computation in it would wait for ever."""
    if _forked_from_jax:
        raise RuntimeError(
            "This process was forked after JAX had started, and JAX would hang in it. Start workers with the 'spawn' "
            "method, as in multiprocessing.get_context('spawn').Pool(), or use jaxms.sample_many, which already "
            "runs on all the cores."
        )


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_note_fork)

# If the fork came before this import, it shows in a started JAX with none of its threads.
if os.path.isdir("/proc/self/task") and len(os.listdir("/proc/self/task")) == 1:
    _note_fork()
