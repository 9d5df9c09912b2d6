import copy
import json
import pathlib
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_equal

import htjax as ht
from examples.helicopter import helicopter
from tests.compiled import Compiled, replay
from tests.support import F16

FIXTURE = pathlib.Path(__file__).parents[1] / "fixtures/state-digital-v1.json"
TUNER = ht.HighOrder([600, 600, 0.8], 20, 1)
INPUTS = 0.05 * np.sin(np.arange(40) / 3), np.full(40, 0.05)


class Given(ht.AbstractController):
    """u = θ + f(t, y), and θ̇ = -γ (y - r) for the first of each."""

    f: object
    parameter_shape = (1,)

    def act(self, t, state, theta, y, r):
        error = jnp.ravel(y)[:1] - jnp.ravel(r)[:1]
        return ht.Action(theta[0] + self.f(t, y), ht.Feedback(jnp.ones(1), error, error))


def given(f, x0=1.0, period=0.01, **options):
    plant = ht.Plant(lambda t, x, u, p: jnp.sum(u) / 10 - x, x0)
    loop = ht.Loop(plant, Given(f), command=2.0, effects=ht.Effects(sample_period=period))
    return ht.digital(loop, ht.Gradient(1), **options)


@pytest.fixture(scope="module")
def live():
    return ht.digital(helicopter(sample_period=0.01), TUNER)


@pytest.fixture(scope="module")
def clock(tmp_path_factory):
    """A controller whose controls are θ + t and θ + 1/y₂, in Python and in C."""
    folder = tmp_path_factory.mktemp("clock")
    live = given(lambda t, y: jnp.stack([t, 1 / y[1]]), [1.0, 2.0], t0=-3)
    live.write_c(folder)
    return {"python": live, "c": Compiled(folder, live)}


@pytest.mark.parametrize("language", ["python", "c"])
class TestBoth:
    @pytest.mark.parametrize("bad", [np.nan, np.inf, -np.inf])
    def test_an_input_that_is_not_finite_holds_all_but_its_count(self, clock, language, bad):
        live = clock[language]
        assert_equal(live.step(live.init(), [bad, 1], 0)[1], [0, 0])
        before, control = live.step(live.init(), [1, 2], 0)
        state = before
        for count, inputs in enumerate([([bad, 1], 0), ([1, bad], 0), ([1, 1], bad)], 1):
            state, held = live.step(state, *inputs)
            assert_equal(held, control)
            assert_equal(state, before._replace(skipped=count))
        state, control = live.step(state, [1, 2], 0)
        assert_allclose(control, np.array([-3 + 0.04, 0.5]) - 0.01)  # Time has gone on.
        assert state[-3:] == (2, 3, 0)

    def test_a_result_that_is_not_finite_does_the_same(self, clock, language, recwarn):
        live = clock[language]
        before, control = live.step(live.init(), [1, 2], 0)
        state, held = live.step(live.step(before, [1, 0], 0)[0], [1, 0], 0)
        assert_equal((state, held), (before._replace(failed=2), control))
        said = [str(x.message)[:40] for x in recwarn]
        assert said == ["At sample 1, control would not be finite"] * (language == "python")

    def test_after_a_century_the_time_is_still_right_to_its_last_digits(self, clock, language):
        live, count = clock[language], 100 * 365 * 86_400 * 100
        state, control = live.step(live.init()._replace(samples=count), [0, 1], 0)
        assert control[0] == pytest.approx(count // 100 - 3, rel=2e-15)
        assert state.samples == count + 1


def test_a_step_changes_neither_the_old_state_nor_one_that_holds_its_control(clock):
    live = clock["python"]
    first = live.init()
    state, control = live.step(first, [1.0, 2.0], 0.0)
    kept = copy.deepcopy(state)
    control[:] = live.step(state, [np.nan, 0], 0)[1][:] = 7
    assert_equal((first, state), (live.init(), kept))


@pytest.mark.parametrize("kind", [int, np.float32, np.array, jnp.array, lambda x: [x]])
def test_a_number_of_any_kind_will_do(live, kind):
    state = replay(live, *INPUTS)[0]
    assert_equal(live.step(state, kind(1), kind(2)), live.step(state, 1.0, 2.0))


@pytest.mark.parametrize(
    ("measurement", "message"),
    [
        ([1, 2], r"measurement has shape \(2,\), but this controller reads \(\)"),
        ([], r"measurement has shape \(0,\)"),
        (None, "measurement must be real numbers"),
        ("1.5", "measurement must be real numbers"),
        (1j, "measurement must be real numbers"),
    ],
)
def test_a_measurement_of_the_wrong_kind_is_refused(live, measurement, message):
    with pytest.raises(ht.InputError, match=message):
        live.step(live.init(), measurement, 0.0)


def test_a_state_of_the_wrong_kind_is_refused(live, clock):
    first = live.init()
    for state, message in [
        (live.step(first, 0, 0), "state must be what init gave"),
        (clock["python"].init(), "has the fields theta, control, .* are theta, vartheta"),
        (first._replace(theta=np.zeros(2)), r"theta has shape \(2,\), but it needs \(3,\)"),
        (first._replace(theta=np.zeros((3, 1))), r"theta has shape \(3, 1\)"),
        (first._replace(q_ref=np.nan), "q_ref must be finite"),
    ]:
        with pytest.raises(ht.InputError, match=message):
            live.step(state, 0.0, 0.0)
    with pytest.raises(ht.InputError, match="cannot be traced"):
        jax.jit(live.step)(first, 0.0, 0.0)


def test_where_python_has_no_result_the_step_has_jaxs():
    live = given(lambda t, y: jnp.where(y > 0, jnp.log(y), 5) + 1 / (1 + jnp.exp(y)))
    controls = [live.step(live.init(), y, 0.0)[1] for y in (-1000.0, 0.0, 1000.0)]
    assert_allclose(controls, [6, 5.5, np.log(1000)])


def test_a_controller_that_c_cannot_express_still_steps():
    kind = jax.ShapeDtypeStruct((), float)
    live = given(lambda t, y: jax.pure_callback(np.cbrt, kind, y, vmap_method="sequential"))
    assert live.step(live.init(), 27.0, 0.0)[1] == pytest.approx(3)


def test_no_step_compiles(compilations):
    live = given(lambda t, y: jnp.sqrt(y))
    compilations.clear()
    with pytest.warns(UserWarning, match="would not be finite"):
        replay(live, [1.0, np.nan, -1.0], np.zeros(3))
    assert not compilations


def test_a_saved_state_goes_on_to_the_last_bit_in_another_controller(live, tmp_path):
    state = live.step(replay(live, *INPUTS)[0], np.nan, 0)[0]._replace(samples=2**60 + 1)
    live.save_state(tmp_path / "new/state.json", state)
    other = pickle.loads(pickle.dumps(live))
    for restored in (
        other.load_state(tmp_path / "new/state.json"),
        pickle.loads(pickle.dumps(state)),
    ):
        assert_equal(other.step(restored, 0.01, 0.02), live.step(state, 0.01, 0.02))


def test_a_state_of_format_1_opens(live):
    wanted = live.step(replay(live, *INPUTS)[0], np.nan, 0)[0]
    assert_allclose(np.hstack(live.load_state(FIXTURE)), np.hstack(wanted), 1e-12)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": 1.5}, "samples must be a whole number"),
        ({"skipped": -1}, "skipped must be a whole number"),
        ({"theta": [1, 2]}, r"theta has shape \(2,\)"),
        ({"q_ref": None}, "q_ref must be real numbers"),
        ({"extra": 1}, "has the fields .*extra"),
    ],
)
def test_a_damaged_state_is_refused(live, tmp_path, change, message):
    document = json.loads(FIXTURE.read_text())
    document["state"] |= change
    (tmp_path / "state.json").write_text(json.dumps(document))
    with pytest.raises(ht.InputError, match=f"state.json cannot be read .*{message}"):
        live.load_state(tmp_path / "state.json")


def test_the_state_of_another_period_is_refused():
    with pytest.raises(ht.InputError, match=r"saved by HighOrder at a sample_period of 0\.01"):
        ht.digital(helicopter(sample_period=0.02), TUNER).load_state(FIXTURE)


@pytest.mark.parametrize(
    ("model", "tuner", "options", "message"),
    [
        (helicopter(), TUNER, {}, "The Loop has no sample_period"),
        (F16, TUNER, {}, "The MRAC has no sample_period"),
        (ht.Regression([1, 2]), TUNER, {}, "model must be a Loop or an MRAC"),
        (None, ht.discrete.NLMS(0.5), {}, "tuner must be a continuous-time tuner"),
        (None, ht.HighOrder(1, 1), {}, "Pass mu"),
        (None, TUNER, {"theta0": np.zeros((2, 3))}, r"theta0 has shape \(2, 3\)"),
        (None, TUNER, {"t0": np.inf}, "t0 must be finite"),
        (None, ht.Wibisono(1), {"t0": -1}, "Wibisono begins at t = 0"),
    ],
)
def test_what_has_no_digital_controller_is_refused_by_name(model, tuner, options, message):
    with pytest.raises(ht.InputError, match=message):
        ht.digital(model or helicopter(sample_period=0.01), tuner, **options)
