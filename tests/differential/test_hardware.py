"""Random controllers, of formulas and of JAX's other operations, in `simulate`, Python and C."""

import dataclasses

import equinox as eqx
import hypothesis
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import strategies as st

import htjax as ht
from tests.compiled import STRICT, assert_all_agree, call, self_test
from tests.differential.cases import cases, searching
from tests.support import random_stable

#: Each takes two numbers and a matrix of the controller's, and is continuous in the numbers.
OPERATIONS = [
    lambda a, b, m: a - (b - 0.3) * -a,
    lambda a, b, m: a / (1 + b * b) / 2,
    lambda a, b, m: -(-a - b),
    lambda a, b, m: jnp.sin(a) * jnp.exp(-(b**2)) + jnp.cos(b),
    lambda a, b, m: jnp.arctan2(a, 1 + jnp.abs(b)) + jnp.arcsinh(a),
    lambda a, b, m: jnp.clip(a, -0.3, jnp.abs(b)) + jnp.maximum(a, m[0, 1]),
    lambda a, b, m: jnp.where((a > 0) & ~(b > 0) | (a < 0) & (b > 0), a * b, 0),
    lambda a, b, m: jnp.where((a > 0) ^ (b < 0), a * b, 0) + jnp.sign(a) * a * a,
    lambda a, b, m: jnp.where(a > 0, jnp.log1p(a) * jnp.sqrt(a), 0),
    lambda a, b, m: (1 + a * a) ** (0.3 * jnp.tanh(b)) + jax.scipy.special.erf(b),
    lambda a, b, m: jax.nn.softplus(a) + jax.nn.gelu(b) + jnp.expm1(-b * b),
    lambda a, b, m: jnp.abs(a - jnp.round(a)) + jnp.abs(b % 2 - 1) + jnp.sinc(a),
    lambda a, b, m: jnp.interp(a, np.linspace(-2, 2, 41), np.sin(np.arange(41))),
    lambda a, b, m: jnp.interp(b, jnp.array([-1, 0, 1.0]), m[1]),
    lambda a, b, m: m[jnp.argmax(jnp.stack([a, b, 0])), 1] * (a - b) * a * b,
    lambda a, b, m: jnp.sort(jnp.stack([a, b, 0.1, -a]))[1],
    lambda a, b, m: jnp.linalg.solve(m @ m.T + (1 + a * a) * jnp.eye(3), jnp.stack([a, b, 1]))[0],
    lambda a, b, m: jax.scipy.linalg.expm(m)[0, 2] * a + jnp.abs(jnp.linalg.eigvals(m)).max() * b,
    lambda a, b, m: jax.lax.cond(a > b, lambda: jnp.tanh(a - b), lambda: (b - a) ** 2),
    lambda a, b, m: jax.lax.fori_loop(0, 40, lambda i, x: (x[1], jnp.cos(x[0]) / 2 + a), (a, b))[0],
    lambda a, b, m: jax.random.normal(jax.random.key(3), (2,), "f4") @ jnp.stack([a, b]),
    lambda a, b, m: jnp.polyval(m[0], jnp.tanh(a)) + jnp.linalg.norm(jnp.stack([a, b])),
]


class Random(ht.AbstractController):
    """Its features and its filter's input are operations on the inputs and on each other."""

    recipe: tuple = eqx.field(static=True)
    matrix: np.ndarray
    inputs: int

    @property
    def parameter_shape(self):
        return (3, self.inputs)

    def initial_state(self):
        return self.matrix[0, :2]

    def act(self, t, z, theta, y, r):
        values = [*y, *z, r[0], jnp.sin(t)]
        for operation, i, j in self.recipe:
            found = OPERATIONS[operation](values[i], values[j], self.matrix)
            values.append(jnp.tanh(found) / 2 + values[-1] / 2)
        phi, error = jnp.stack(values[-3:]), y[: self.inputs] - r
        feedback = ht.Feedback(phi, error, jnp.outer(phi, error))
        return ht.Action(phi @ theta, feedback, rate=jnp.stack(values[-2:]) - 2 * z + jnp.cos(t))


def random_loop(operations, seed):
    rng = np.random.default_rng(seed)
    recipe = tuple((x, *rng.choice(6 + k, 2, False).tolist()) for k, x in enumerate(operations))
    inputs, period = int(rng.integers(1, 3)), rng.uniform(0.005, 0.05)
    plant = ht.LinearPlant(random_stable(rng, 2), np.eye(2, inputs), x0=rng.normal(size=2))
    noise = ht.signals.Sinusoid(0.05, [31, 47])  # The last digit of a Noise is each engine's own.
    effects = ht.Effects(sample_period=period, delay=rng.uniform(0, 0.1), noise=noise)
    command = ht.signals.Sinusoid(rng.normal(size=inputs), 2)
    controller = Random(recipe, 0.5 * rng.normal(size=(3, 3)), inputs)
    tuner = ht.HighOrder(rng.uniform(0.1, 1, 3), 3, 0.5)
    start = {"t0": rng.uniform(-5, 5), "theta0": rng.normal(size=(3, inputs))}
    return ht.Loop(plant, controller, command=command, effects=effects), tuner, start


def check(folder, operations, seed):
    loop, tuner, start = random_loop(operations, seed)
    assert_all_agree(folder, loop, tuner, samples=100, **start)
    call("g++", "-x", "c++", *STRICT[1:], "-fsyntax-only", folder / "controller.c")


@pytest.mark.parametrize("operations", [range(12), range(12, len(OPERATIONS))], ids=str)
def test_each_operation_is_the_same_everywhere_and_defined_in_c(tmp_path, operations):
    check(tmp_path, operations, 0)
    sanitisers = "-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all"
    done = self_test(tmp_path, *sanitisers)
    assert (done.returncode, done.stderr) == (0, "")
    loop, tuner, start = random_loop(operations, 0)
    with pytest.warns(UserWarning, match="The law reads the time"), jax.enable_x64(False):
        ht.digital(loop, tuner, **start).write_c(tmp_path)
    assert self_test(tmp_path, "-Wdouble-promotion", "-Wfloat-conversion").returncode == 0


def test_a_random_controller_is_the_same_everywhere(tmp_path):
    choices = st.lists(st.sampled_from(range(len(OPERATIONS))), min_size=3, max_size=6)
    searching(3)(
        hypothesis.given(choices, st.integers(0, 2**32))(lambda x, n: check(tmp_path, x, n))
    )()


@pytest.mark.filterwarnings("ignore::htjax.ProofWarning")
def test_a_random_mrac_is_the_same_everywhere(tmp_path):
    @searching(2)
    @hypothesis.given(cases("mrac"))
    def check(case):
        model, tuner = dataclasses.replace(case, at_rest=False).parts()
        effects = {k: x for k, x in vars(model.effects).items() if x is not None and k != "noise"}
        model = eqx.tree_at(lambda x: x.effects, model, ht.Effects(sample_period=0.02, **effects))
        assert_all_agree(tmp_path, model, tuner, np.array([0.3, -0.2]))

    check()
