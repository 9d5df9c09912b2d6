"""The solver: all of the numerics, in JAX, for one draw."""
