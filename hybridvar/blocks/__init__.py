"""This package holds the public building blocks. They take arrays, and work under JAX's `jit`, `grad` and `vmap`."""
