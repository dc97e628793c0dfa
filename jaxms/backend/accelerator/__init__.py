"""All that relies on private or undocumented parts of JAX and XLA. The plain route imports none of it."""
