"""Metrics of runs with two save times, against closed forms on a very fine grid."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import htjax as ht
from htjax import config
from htjax.analysis.metric_set import MetricSet
from htjax.ode import Reduction
from htjax.simulation.simulate import Solving, solve
from htjax.simulation.varying import Batch
from tests.loops import Fixed, wire

OFF, END = ht.Gradient(0), 6.0
SPRINGS = {"w": np.array([1.3, 2.9, 4.1, 7.7]), "zeta": np.array([0.8, 0.3, 0.2, 0.05])}


def taken(model, texts, vary=None, ts=(0, END), **solving):
    """Each formula's value on each draw. All are taken in one run."""
    known = MetricSet(model, OFF, np.array(ts, float), {})
    measures = {key: x for text in texts for key, x in known[text].measures.items()}
    _, found = solve(Batch(model, OFF, vary), ts, Solving(**solving), (), measures)
    return dict(zip(texts, found.values(), strict=True))


def spring(command=1.0, **effects):
    def rate(t, x, u, p):
        return jnp.array([x[1], p["w"] ** 2 * (u - x[0]) - 2 * p["zeta"] * p["w"] * x[1]])

    plant = ht.Plant(rate, [0, 0], parameters={"w": 1.0, "zeta": 1.0})
    return ht.Loop(plant, Fixed(np.zeros(2)), command=command, effects=ht.Effects(**effects))


def step_response(t, w, zeta):
    pole = w * (-zeta + 1j * np.sqrt(1 - zeta**2))
    return 1 - (np.exp(pole * np.maximum(t, 0)) * np.conj(pole)).imag / np.conj(pole).imag


def time_above(t, x):
    low, high = np.minimum(x[1:], x[:-1]), np.maximum(x[1:], x[:-1])
    return np.clip(high / (high - low + 1e-300), 0, 1) @ np.diff(t)


def crossings(t, x):
    i = np.flatnonzero((x[1:] < 0) != (x[:-1] < 0))
    return t[i] + (t[i + 1] - t[i]) * x[i] / (x[i] - x[i + 1])


def of_a_spring(w, zeta):
    t, part = np.linspace(0, END, 400_001), np.linspace(0.7, 2.45, 200_001)
    x, inside = step_response(t, w, zeta), step_response(part, w, zeta)
    return {
        "peak(x1)": x.max(),
        "peak(abs(x1 - 1), 0.7, 2.45)": abs(inside - 1).max(),
        "lowest(x1, start=0.7, end=2.45)": inside.min(),
        "initial(x1, 0.7) + 2 * final(x1, end=2.45)": inside[0] + 2 * inside[-1],
        "integral(t * abs(x1 - 1))": np.trapezoid(t * abs(x - 1), t),
        "mean(min(x1, 0.9), 0.7, 2.45)": np.trapezoid(np.minimum(inside, 0.9), part) / 1.75,
        "rms(x1 - r)": np.sqrt(np.trapezoid((x - 1) ** 2, t) / END),
        "variation(x1)": abs(np.diff(x)).sum(),
        "variation(x1, 0.7, 2.45)": abs(np.diff(inside)).sum(),
        "time_above(x1, 0.9)": time_above(t, x - 0.9),
        "time_above(x1, t / 5)": time_above(t, x - t / 5),
        "rms(x1 - mean(x1 / peak(x1)))": np.sqrt(
            np.trapezoid((x - np.trapezoid(x / x.max(), t) / END) ** 2, t) / END
        ),
        "overshoot(x1, r)": 100 * (x.max() - 1),
        "rise_time(x1, r)": crossings(t, x - 0.9)[0] - crossings(t, x - 0.1)[0],
        "settling_time(x1, r, band=0.2)": crossings(t, abs(x - 1) - 0.2)[-1],
    }


WANTED = [of_a_spring(*x) for x in zip(*SPRINGS.values(), strict=True)]


def check_springs(allowed, texts=tuple(WANTED[0]), **solving):
    for text, found in taken(spring(), texts, SPRINGS, **solving).items():
        size = 100 if "overshoot" in text else 1
        assert_allclose(found, [x[text] for x in WANTED], allowed, allowed * size, err_msg=text)


def test_every_reduction_is_that_of_the_solution(engine):
    check_springs(2e-6)


def test_their_error_follows_the_tolerance():
    check_springs(3e-9, rtol=1e-11)


def test_in_float32():
    with jax.enable_x64(False):
        check_springs(2e-4)


def test_in_float32_many_short_intervals_add_up(engine):
    with jax.enable_x64(False):
        found = taken(wire(0.7, sample_period=2**-9), ["mean(u)"], ts=[0, 64])
    assert found["mean(u)"] == pytest.approx(0.7, 1e-6)


@pytest.mark.parametrize("solver", ["Dopri5", "Dopri8", "Bosh3", "Kvaerno5", "KenCarp4", "Heun"])
def test_each_kind_of_solver_has_a_dense_output(solver):
    check_springs(2e-5, ["peak(x1)", "variation(x1)", "time_above(x1, 0.9)"], solver=solver)


def test_derivatives_are_those_of_the_closed_form(engine):
    texts = [x for x in WANTED[0] if "settling" not in x]
    w, zeta = SPRINGS["w"][1:2], SPRINGS["zeta"][1:2]
    found = jax.jacfwd(lambda x: taken(spring(), texts, {"w": w + x[0], "zeta": zeta + x[1]}))(
        jnp.zeros(2)
    )
    for i, (dw, dz) in enumerate(1e-4 * np.eye(2)):
        ahead, behind = (of_a_spring(w[0] + s * dw, zeta[0] + s * dz) for s in (1, -1))
        for text in texts:
            wanted = (ahead[text] - behind[text]) / 2e-4
            assert found[text][0, i] == pytest.approx(wanted, rel=1e-4, abs=2e-5), text


def test_a_metric_changes_no_step_of_the_run():
    def final(*others):
        return taken(spring(), ["final(x2)", *others], SPRINGS)["final(x2)"]

    assert_allclose(final("integral(abs(x2))", "peak(sin(40 * t) * x1, 1, 2)"), final(), 1e-12)


def test_a_signal_that_is_faster_than_the_steps_is_followed():
    texts = [
        "variation(r * sin(300 * t))",
        "integral(x * sin(300 * t))",
        "peak(x * sin(300 * t), 0, 1)",
    ]
    found, t = taken(wire(1), texts), np.linspace(0, END, 6_000_001)
    wave = np.sin(300 * t)
    wanted = abs(np.diff(wave)).sum(), np.trapezoid(t * wave, t), (t * wave)[t <= 1].max()
    assert_allclose([*found.values()], wanted, 2e-6)


def test_a_stiff_state_is_followed_inside_long_steps():
    """x follows sin 3t so closely that an implicit step can span many periods."""
    plant = ht.Plant(lambda t, x, u, p: p["speed"] * (u - x), 0, parameters={"speed": 1.0})
    loop = ht.Loop(plant, Fixed(np.array(0.0)), command=ht.signals.Sinusoid(1, 3))
    vary, end = {"speed": np.array([1e5, 1e7, 1e9])}, 20 * np.pi
    found = taken(loop, ["peak(x)", "variation(x)", "rms(x)"], vary, [0, end])
    for x, wanted in zip(found.values(), [1, 120, 0.5**0.5], strict=True):
        assert_allclose(x, wanted, 2e-5)


@pytest.mark.parametrize("effects", [{}, {"sample_period": 0.013}], ids=["continuous", "digital"])
def test_a_peak_never_passes_a_saturation(effects):
    loop = wire(ht.signals.Sinusoid(1, 2), actuator_limit=1, **effects)
    limits = np.linspace(0.05, 0.99, 200)
    found = taken(loop, ["peak(abs(applied))"], {"actuator_limit": limits})
    assert_array_equal(*found.values(), limits)


def test_a_relay_travels_exactly_its_jumps():
    class Relay(Fixed):
        def act(self, t, state, theta, y, r):
            return super().act(t, state, theta, y, r)._replace(control=jnp.sign(1 - y[0]))

    model = ht.Loop(spring().plant, Relay(np.zeros(2)))
    vary, ts = {"w": np.linspace(2, 3, 50), "zeta": np.zeros(50)}, np.linspace(0, END, 60_001)
    control = ht.simulate(model, OFF, None, ts, vary=vary, save="control").control
    (found,) = taken(model, ["control_activity"], vary).values()
    assert_array_equal(found, abs(np.diff(control)).sum(1))
    assert found.min() > 10


def test_rounding_noise_is_not_followed_for_ever():
    (found,) = taken(spring(), ["variation(x1 + 1 - 1 - x1)"], SPRINGS).values()
    assert (found < 1e-10).all()


def test_no_draw_takes_many_more_intervals_than_its_neighbours():
    rng = np.random.default_rng(0)
    vary = {"w": rng.uniform(2, 5, 5000), "zeta": rng.uniform(0.1, 0.2, 5000)}
    known = MetricSet(spring(), OFF, np.array([0, END]), {})
    measures = known["integral(abs(x1 - 1)) + mean(min(x1, 0.9)) + peak(max(x1, x2))"].measures
    measures["intervals"] = Reduction(lambda over: over.total(1), ())
    _, found = solve(Batch(spring(), OFF, vary), [0, END], Solving(), (), measures)
    assert found["intervals"].max() < 2 * np.median(found["intervals"])


def commanded(t):
    return jnp.where(t < 17.3, 2.0, jnp.where(t < 41.7, -1.0, 0.5))


@pytest.mark.parametrize(
    "command",
    [ht.signals.Steps([0, 17.3, 41.7], [2, -1, 0.5]), ht.signals.Function(commanded)],
    ids=["declared", "found"],
)
def test_each_step_is_dated_at_its_jump(command):
    wanted = control.step_info(control.tf([4], [1, 2.4, 4]), np.linspace(0, 15, 150_001))
    texts = {
        "overshoot(x1)": "Overshoot",
        "rise_time(x1, r, 10, 40)": "RiseTime",
        "settling_time(x1, r, start=20)": "SettlingTime",
    }
    vary = {"w": np.array([2.0]), "zeta": np.array([0.6])}
    found = taken(spring(command), [*texts, "variation(r)", "integral(r)"], vary, [0, 60])
    for text, key in texts.items():
        assert found[text] == pytest.approx(wanted[key], abs=1.1e-4), text
    assert found["variation(r)"] == pytest.approx(4.5, 1e-12)
    assert found["integral(r)"] == pytest.approx(34.6 - 24.4 + 9.15, 1e-6)


def test_a_window_takes_the_steps_that_begin_in_it_and_the_new_value_at_a_jump():
    loop = wire(ht.signals.Steps([0, 3, 4], [1, -2, 0.5]))  # x is 3, 1 and 2 at 3, 4 and 6.
    wanted = {
        "overshoot(x, r)": 200,
        "overshoot(x, r, 1, 4)": 0,
        "overshoot(x, r, start=3.5)": 60,
        "overshoot(x, 1, end=2)": 100,
        "rise_time(x, r, end=3)": 0.8,
        "rise_time(x, r)": np.inf,
        "settling_time(x, r, end=1.01)": 0.98,
        "settling_time(x, r, end=3)": np.inf,
        "overshoot(x, r, 1, 2)": np.nan,
        "final(r, end=3)": -2,
        "peak(r, 3, 4)": 0.5,
        "peak(r, 3, 3.5)": -2,
        "variation(r, 3, 4)": 2.5,
    }
    assert taken(loop, wanted) == pytest.approx(wanted, nan_ok=True)


@pytest.mark.parametrize(
    "loop",
    [wire(ht.signals.Sinusoid(1, 1)), wire(ht.signals.Sinusoid(1, 1), sample_period=0.1), wire(0)],
    ids=["a wave", "a sampled wave", "no step"],
)
def test_a_step_metric_without_a_meaning_is_nan(loop):
    found = taken(loop, ["overshoot(x)", "rise_time(x)", "settling_time(x)", "peak(sqrt(-1 - x))"])
    assert np.isnan([*found.values()]).all()


def test_a_digital_loop_is_measured_between_its_samples(engine):
    """The command is held and late, so x is the spring's answer to a staircase."""
    loop = spring(ht.signals.Sinusoid(1, 1), sample_period=0.4, delay=0.1)
    vary, t = {"w": np.array([9.0]), "zeta": np.array([0.1])}, np.linspace(0, END, 600_001)
    times = 0.4 * np.arange(16)
    rises = np.diff(np.sin(times), prepend=0)
    x = sum(
        size * step_response(t - at - 0.1, 9, 0.1) for size, at in zip(rises, times, strict=True)
    )
    wanted = {
        "peak(x1)": x.max(),
        "variation(x1)": abs(np.diff(x)).sum(),
        "control_activity": abs(rises).sum(),
        "integral(u)": 0.4 * np.sin(times[:-1]).sum(),
        "time_above(applied, 0.5)": 0.4 * (np.sin(times[:-1]) >= 0.5).sum(),
    }
    assert taken(loop, wanted, vary) == pytest.approx(wanted, rel=2e-6)


def test_the_errors_settling_time_counts_from_each_jump_of_a_repeated_command():
    """The error decays as exp(-3t) from each step. The second is half as large as the first."""
    plant, command = ht.LinearPlant(0, 1), ht.signals.Steps([0.25, 7.6], [2, 1])
    loop = ht.Loop(plant, ht.LinearController(3), command=command)
    found = ht.monte_carlo(loop, None, None, [0, 15], draws=2, metrics="settling_time")
    assert found.mean("settling_time") == pytest.approx(np.log(50) / 3, 1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_no_metric_changes_with_the_save_times_the_units_the_engine_or_jit(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    a, b, gain = rng.normal(size=(3, 3)), rng.normal(size=3), 0.3 * rng.normal(size=3)
    a = a - a.T - 0.7 * np.eye(3)
    powers = {  # Of the units of time and of the state.
        "peak(abs(x1))": (0, 1),
        "integral(abs(x2))": (1, 1),
        "rms(applied)": (0, 1),
        "control_activity": (0, 1),
        "time_above(x3, mean(x3))": (1, 0),
        "settling_time(x1, final(x1), band=0.1)": (1, 0),
    }

    def metrics(second, metre, times=2):
        plant = ht.Plant(
            lambda t, x, u, p: p["pace"] * (p["a"] @ x + p["b"] * u),
            np.zeros(3),
            parameters={"pace": 1.0, "a": a, "b": b},
        )
        command = ht.signals.Steps(np.array([0, 2.3]) * second, jnp.array([1, -0.7]) * metre)
        period = 0.11 * second if seed == 1 else None
        effects = ht.Effects(actuator_limit=0.8 * metre, sample_period=period)
        loop = ht.Loop(plant, Fixed(gain), command=command, effects=effects)
        vary = {"pace": np.linspace(1, 3, 5) / second}
        found = taken(loop, powers, vary, np.linspace(0, 9 * second, times))
        return jnp.stack([found[x] / second**i / metre**j for x, (i, j) in powers.items()])

    wanted = metrics(1, 1.0)
    assert np.isfinite(wanted).all()
    others = [metrics(1, 1.0, 1001), metrics(1e-5, 1e7), metrics(3e4, 1e-9)]
    others.append(jax.jit(lambda metre: metrics(1, metre))(1.0))
    monkeypatch.setitem(config._chosen, "engine", "xla")
    for found in *others, metrics(1, 1.0):
        assert_allclose(found, wanted, 2e-5)
