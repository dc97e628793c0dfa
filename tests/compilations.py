import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """Collects the names of the lowerings and compilations that take place."""
    seen = []

    def listen(event, *_, **__):
        if event.endswith(("backend_compile_duration", "jaxpr_to_mlir_module_duration")):
            seen.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
