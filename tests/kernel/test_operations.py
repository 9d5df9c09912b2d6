"""Each of JAX's operations, written out number by number, gives what XLA gives."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erfinv

import htjax as ht
from htjax import config, linalg

RNG = np.random.default_rng(0)
SMALL, TABLE = RNG.normal(size=(3, 4)), RNG.normal(size=(40, 3))
KNOTS = np.sort(RNG.normal(size=90))


def whole(x):
    return (10 * x).astype(jnp.int32)


def positive_definite(x):
    return jnp.eye(4) + jnp.outer(x, x)


OPERATIONS = {
    "products": lambda x: SMALL @ x + x @ SMALL.T * x[0],
    "einsum": lambda x: jnp.einsum(
        "bij,bjk->bki", x.reshape(2, 1, 2), jnp.tile(x, 2).reshape(2, 2, 2)
    ),
    "moves": lambda x: jnp.r_[x[::-2], jnp.pad(x, (1, 2)), jnp.roll(x, 1), *jnp.split(x, [1])],
    "padding": lambda x: jax.lax.pad(x, 7.0, [(-1, 2, 1)]),
    "triangles": lambda x: jnp.triu(jnp.outer(x, x), 1) + jnp.diag(x) + jnp.trace(jnp.outer(x, x)),
    "polynomial": lambda x: jnp.polyval(SMALL[0], x) + jnp.polyval(x, x[0]) + jnp.log2(1 + x * x),
    "cross": lambda x: jnp.cross(x[:3], x[1:]),
    "updates": lambda x: jnp.zeros(5).at[1].set(x[2]).at[jnp.array([0, 0])].add(x[:2]),
    "own updates": lambda x: x.at[whole(x[0])].set(9).at[whole(x[:2]) % 4].max(x[2:]),
    "own index": lambda x: jnp.r_[x[jnp.argmax(x)], jnp.argmin(x), x.at[whole(x)].get(mode="clip")],
    "fill": lambda x: x.at[whole(x)].get(mode="fill", fill_value=3),
    "table": lambda x: jnp.asarray(TABLE)[whole(x[0])] + jnp.take(TABLE, whole(x) % 40, 0).sum(0),
    "interpolation": lambda x: (
        jnp.interp(x[0], KNOTS, KNOTS**2) + jnp.interp(x[1], KNOTS[::20], KNOTS[:5])
    ),
    "window": lambda x: jax.lax.dynamic_update_slice(
        x, jax.lax.dynamic_slice(x, [whole(x[0])], [2]), [whole(x[1])]
    ),
    "running": lambda x: jnp.r_[jnp.cumsum(x), jnp.cumprod(x), jax.lax.cummax(x, reverse=True)],
    "reductions": lambda x: jnp.r_[
        x.prod(), x.max(), x.min(), x.std(), (x > 0).all(), (x > 0).sum()
    ],
    "rounding": lambda x: jnp.r_[
        jnp.round(4 * x), jax.lax.round(x), jnp.floor(x), jnp.ceil(x), x % 0.3, x // 0.3
    ],
    "whole numbers": lambda x: jnp.r_[
        whole(x) // 3,
        whole(x) % whole(x[::-1]),
        whole(x) << 3,
        whole(x) >> 1,
        ~whole(x),
        whole(1e12 * x),
    ],
    "bytes": lambda x: whole(x).astype(jnp.uint8) * 7 + whole(x).astype(jnp.int16),
    "kinks": lambda x: jnp.r_[
        jnp.sign(x),
        jnp.clip(x, -0.5, x[0]),
        jax.nn.relu(x),
        jnp.copysign(2, x),
        jnp.heaviside(x, 0.5),
    ],
    "not numbers": lambda x: jnp.r_[
        jnp.nan_to_num(jnp.maximum(jnp.sqrt(x), 0.5), nan=7),
        jnp.isnan(jnp.minimum(x[0], jnp.log(x))),
    ],
    "norms": lambda x: jnp.nan_to_num(
        jnp.r_[linalg.norm(x), linalg.norm(jax.nn.relu(x[:2])), linalg.norm(jnp.sqrt(x[:2]))], nan=7
    ),
    "powers": lambda x: jnp.r_[
        (2 + x * x) ** -3,
        jnp.abs(x) ** 1.7,
        x ** whole(x % 0.4),
        2.0**x,
        jnp.cbrt(x),
        jnp.hypot(x, 1),
    ],
    "waves": lambda x: jnp.r_[
        jnp.sin(x), jnp.cos(1e9 * x), jnp.tan(x), jnp.arctan(x), jnp.arctan2(x, x[0]), jnp.sinc(x)
    ],
    "inverses": lambda x: jnp.r_[
        jnp.arcsin(x / 9),
        jnp.arccos(x / 9),
        jnp.arcsinh(x),
        jnp.arccosh(2 + x * x),
        jnp.arctanh(x / 9),
    ],
    "growth": lambda x: jnp.r_[
        jnp.exp(x),
        jnp.expm1(x),
        jnp.exp2(x),
        jnp.sinh(x),
        jnp.cosh(x),
        jnp.log1p(x * x),
        jnp.log10(1 + x * x),
    ],
    "sigmoids": lambda x: jnp.r_[
        jnp.tanh(x),
        jax.nn.sigmoid(x),
        jax.nn.softplus(x),
        jax.nn.softmax(x),
        jax.nn.gelu(x, False),
        jax.lax.erf(x),
    ],
    "branches": lambda x: (
        jax.lax.switch(whole(x[0]), [jnp.sin, jnp.cos, jnp.square], x)
        + jnp.select([x > 1, x > 0], [x, -x])
    ),
    "short loop": lambda x: jax.lax.scan(lambda a, b: (a * b + 1, a), x[0], x, reverse=True)[1],
    "long loop": lambda x: jax.lax.fori_loop(0, 50, lambda i, y: jnp.cos(y) + 1 / (i + 1), x),
    "own loop": lambda x: jax.lax.while_loop(
        lambda y: y[0] < 30, lambda y: jnp.r_[y[0] + y[1] ** 2 + 1, y[2], y[1]], x[:3]
    ),
    "solve": lambda x: jnp.linalg.solve(SMALL[:, :3] + x[:3, None], x[1:]),
    "inverse": lambda x: (
        jnp.linalg.inv(positive_definite(x)) * jnp.linalg.det(positive_definite(x))
    ),
    "cholesky": lambda x: jax.scipy.linalg.cho_solve(
        (jnp.linalg.cholesky(positive_definite(x)), True), x
    ),
    "sorting": lambda x: jnp.r_[jnp.sort(x), jnp.argsort(-jnp.round(x)), jnp.median(x)],
}


class Showing(ht.AbstractModel):
    """Its outputs are functions of its state, which is θ* at the time 1."""

    names: tuple
    parameter_shape = (4,)

    def initial_state(self):
        return jnp.zeros(4)

    def respond(self, t, x, theta, theta_star):
        with jax.numpy_rank_promotion("allow"):
            outputs = {name: 1.0 * OPERATIONS[name](x) for name in self.names}
        feedback = ht.Feedback(x, jnp.sin(x), jnp.zeros(4))
        return ht.Response(feedback, theta_star, outputs=outputs | {"x": x})


@functools.cache
def shown(names, layout):
    draws = np.random.default_rng(1).normal(size=(37, 4)) * np.geomspace(0.05, 2, 37)[:, None]
    run = ht.simulate(Showing(names), ht.Gradient(1.0), draws, [0, 1], save=["x", *names])
    assert run.engine == "kernel"
    return jax.device_get(run.outputs)


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation_gives_xlas_result(layout, name):
    outputs = shown(tuple(OPERATIONS), layout)
    with jax.numpy_rank_promotion("allow"):
        wanted = jax.jit(jax.vmap(OPERATIONS[name]))(outputs["x"][:, 1])
    assert_allclose(outputs[name][:, 1], wanted, rtol=1e-11, atol=1e-14)


LARGEST = {"exp": 80, "expm1": 80, "tanh": 1e3, "log": 1e30, "arctan": 1e30}
LARGEST |= {"sin": 1e12, "cos": 1e12, "tan": 1e12}
SPECIAL = np.array([0, 1, 2, -1, 0.5, -2, -3, -1e4, np.inf, -np.inf, np.nan])


class Elementary(ht.AbstractModel):
    """Its state is 1, which the generator cannot know, and its outputs are functions of θ*."""

    parameter_shape = (len(LARGEST),)

    def initial_state(self):
        return 1.0

    def respond(self, t, one, theta, theta_star):
        special = one * SPECIAL.astype(one.dtype)
        outputs = {
            name: getattr(jnp, name)(jnp.append(special, one * x))
            for name, x in zip(LARGEST, theta_star, strict=True)
        }
        outputs["power"] = special[:, None] ** special[None, ::2]
        return ht.Response(ht.Feedback(theta, one, 0 * theta), 0 * one, outputs)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_the_lanes_elementary_functions_are_within_a_few_last_digits(dtype, monkeypatch):
    monkeypatch.setitem(config._chosen, "engine", "kernel")
    sizes = np.geomspace(1e-30, list(LARGEST.values()), 2000), RNG.uniform(0, 10, (2000, 8))
    draws, special = (
        np.concatenate([*sizes, *np.negative(sizes)]).astype(dtype),
        SPECIAL.astype(dtype),
    )
    with jax.enable_x64(dtype == np.float64):
        run = ht.simulate(Elementary(), ht.Gradient(1.0), draws, [0, 1], save=[*LARGEST, "power"])
    found, digit = jax.device_get(run.outputs), np.finfo(dtype).eps
    assert run.engine == "kernel"
    with np.errstate(all="ignore"):
        for name, x in zip(LARGEST, draws.T, strict=True):
            wanted = getattr(np, name)(np.r_[special, x].astype(np.longdouble)).astype(dtype)
            values = np.r_[found[name][0, 1, :-1], found[name][:, 1, -1]]
            assert_allclose(values, wanted, rtol=4 * digit, err_msg=name)
        assert_allclose(found["power"][0, 1], special[:, None] ** special[::2], rtol=40 * digit)


class InverseErf(Elementary):
    parameter_shape = (1,)

    def respond(self, t, one, theta, theta_star):
        outputs = {"found": jax.lax.erf_inv(one * theta_star[0])}
        return ht.Response(ht.Feedback(theta, one, 0 * theta), 0 * one, outputs)


def test_the_inverse_error_function_reaches_into_its_tails(layout):
    near = 1 - np.geomspace(2**-24, 1, 300)
    draws = RNG.permutation(np.r_[near, -near, RNG.uniform(-1, 1, 600), 1, -1, 2]).astype("f4")
    with jax.enable_x64(False):
        run = ht.simulate(InverseErf(), ht.Gradient(1.0), draws[:, None], [0, 1], save=["found"])
    assert run.engine == "kernel"
    # Next to 1, the rounding of x² alone costs the sixth digit.
    assert_allclose(run.outputs["found"][:, 1], erfinv(draws.astype(float)), 1e-5)


def test_the_compiler_keeps_its_remarks_to_itself(layout, capfd):
    def features(t, x):
        is_odd = jnp.isnan(whole(x) * 1.0) | (jax.lax.ne(whole(x), whole(x)))
        return jnp.where(is_odd | (whole(x).astype(jnp.uint8) < 0), 0, x)

    model = ht.MRAC(-1, 1, x0=1, features=features)
    assert ht.simulate(model, ht.Gradient(1), [[0.1], [0.2]], [0, 1]).engine == "kernel"
    assert capfd.readouterr() == ("", "")
