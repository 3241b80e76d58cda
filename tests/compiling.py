"""Count what XLA compiles."""

import contextlib

import jax


@contextlib.contextmanager
def compiles_nothing():
    """Not even from the persistent cache, which is asked only after tracing and lowering."""
    lowered, is_open = [], [True]

    def listener(event, duration, **details):
        if is_open and event.endswith("jaxpr_to_mlir_module_duration"):
            lowered.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listener)
    try:
        yield
    finally:
        is_open.clear()
    assert not lowered
