"""The graph on lanes computes what `vmap` computes, and knows which values are polynomials."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from htjax.engine.tracing.graph import Graph
from htjax.engine.tracing.lanes import Value, evaluate

RNG = np.random.default_rng(0)
SMALL, LARGE = RNG.normal(size=(3, 4)), RNG.normal(size=(90, 4))
FUNCTIONS = {
    "products": (lambda x, s: SMALL @ x + (x @ SMALL.T) * s[0], 1),
    "library product": (lambda x, s: LARGE.T @ (LARGE @ x), 1),
    "quadratic form": (lambda x, s: x @ jnp.outer(s, s) @ x, 2),
    "einsum": (
        lambda x, s: jnp.einsum(
            "bij,bjk->bki", x.reshape(2, 1, 2), jnp.outer(x, s[:2]).reshape(2, 2, 2)
        ),
        2,
    ),
    "stacks": (
        lambda x, s: jnp.concatenate([jnp.stack([x[0], s[1], 1.0]), x[::-1], jnp.array([s[0]])]),
        1,
    ),
    "updates": (lambda x, s: jnp.zeros(5).at[1].set(x[2]).at[jnp.array([0, 0])].add(x[:2]), 1),
    "cube": (lambda x, s: x**3 / s, 3),
    "division": (lambda x, s: s / x, math.inf),
    "branches": (
        lambda x, s: jnp.where(x[0] > 0, x, s) + jax.nn.relu(x) + jnp.where(s[0] > 0, 1.0, x[1]),
        math.inf,
    ),
    "own index": (lambda x, s: s[jnp.argmax(x)] + jnp.sort(x)[1], math.inf),
    "rounding": (lambda x, s: x.astype(int) * 1.0, math.inf),
    "control flow": (
        lambda x, s: jax.lax.cond(
            x[0] > 0, jnp.sin, jnp.cos, jax.lax.fori_loop(0, 3, lambda i, y: y * s, x)
        ),
        math.inf,
    ),
    "solve": (lambda x, s: jnp.linalg.solve(jnp.eye(4) + jnp.outer(x, x), s), math.inf),
    "shared": (lambda x, s: jnp.tanh(s) @ s, 0),
}


@pytest.mark.parametrize("name", FUNCTIONS)
def test_lanes_match_vmap_and_the_degree_is_right(name):
    function, degree = FUNCTIONS[name]
    draws, shared = RNG.normal(size=(6, 4)), RNG.normal(size=4)
    graph = Graph(function, draws[0], shared)

    @jax.jit
    def both(draws, shared):
        given = dict(zip(graph.inputs, [Value(draws.T, True), Value(shared)], strict=True))
        (found,) = evaluate(graph, given, [graph.outputs])
        return found.spread(6), jax.vmap(function, (0, None), -1)(draws, shared)

    assert_allclose(*both(draws, shared), rtol=1e-11)
    assert graph.degrees({graph.inputs[0]: 1})[graph.outputs] == degree
