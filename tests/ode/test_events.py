"""Events, against closed forms and SciPy's."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
from numpy.testing import assert_allclose, assert_array_equal

import htjax as ht
from htjax import config
from tests.hybrid import ball, ball_height, bounces, falling, height, loop_of, rebound, states
from tests.loops import Fixed

TS = np.linspace(0, 8, 81)
RANGES = {"pace": (0.5, 3), "spring": (1, 4), "wall": (0.3, 0.8), "e": (0.6, 1)}


@pytest.fixture(params=["kernel", "threads", "xla"])
def back_end(request, monkeypatch):
    """Each in turn: a CPU's lanes, a GPU's threads and XLA."""
    monkeypatch.setitem(config._chosen, "engine", request.param.replace("threads", "kernel"))
    if request.param == "threads":
        request.getfixturevalue("as_on_a_gpu")


def ramp(t, x, u, p):
    """The first state is the time, and the others are modes."""
    return jnp.zeros_like(x).at[0].set(1)


def at(time):
    return lambda t, x, u, p: x[0] - time


def test_a_ball_bounces_as_its_closed_form_says(back_end):
    e = np.linspace(0.75, 0.95, 9)
    run = states(ball(), TS, vary={"e": e})
    assert_allclose(run.state[..., 0], [ball_height(TS, 10, x) for x in e], atol=1e-10)
    assert_array_equal(run.events["bounce"].count, [(bounces(10, x)[0] < 8).sum() for x in e])
    assert_allclose(run.events["bounce"].time, (20 / 9.81) ** 0.5, rtol=1e-13)


@pytest.mark.parametrize("solver", ["Kvaerno5", "Dopri8", diffrax.Heun()], ids=str)
def test_every_kind_of_solver_locates_events(solver):
    run = states(ball(), TS, solver=solver)
    assert_allclose(run.state[:, 0], ball_height(TS, 10, 0.8), atol=1e-8)


def test_a_ball_with_drag_agrees_with_scipy(engine):
    def rate(t, x, u=None, p=None):
        return jnp.stack([x[1], -9.81 - 0.05 * x[1] * jnp.abs(x[1])])

    def floor(t, x):
        return x[0]

    floor.terminal, floor.direction = True, -1
    t, x, count = 0, np.array([10.0, 0]), -1
    while t < 7:
        found = scipy.integrate.solve_ivp(
            lambda t, x: [x[1], -9.81 - 0.05 * x[1] * abs(x[1])],
            (t, 7),
            x,
            "DOP853",
            events=floor,
            rtol=1e-12,
            atol=1e-13,
        )
        t, x, count = found.t[-1], found.y[:, -1] * [1, -0.9 if found.status else 1], count + 1
    bounce = ht.Event(height, rebound, direction=-1)
    run = states(loop_of(rate, [10, 0], events={"bounce": bounce}, e=0.9, floor=0), [0, 7])
    assert run.events["bounce"].count == count
    assert_allclose(run.state[-1], x, atol=2e-5)


def test_a_thermostat_has_its_period(engine):
    def heated(t, x, u, p):
        return jnp.stack([30 * x[1] - x[0], 0 * x[1]])

    events = {
        "off": ht.Event(at(22), lambda t, x, u, p: x.at[1].set(0), direction=1),
        "on": ht.Event(at(18), lambda t, x, u, p: x.at[1].set(1), direction=-1),
    }
    heating, cooling = np.log(12 / 8), np.log(22 / 18)
    ts = (heating + cooling) * np.arange(51) + heating / 2
    run = states(loop_of(heated, [18, 1], events=events), np.append(0, ts))
    assert_allclose(run.state[1:], [[30 - 12 * np.exp(-heating / 2), 1]] * 51, rtol=1e-5)
    # It starts on the surface of "on", but moves the other way.
    assert (run.events["off"].count, run.events["on"].count) == (50, 50)
    assert run.events["on"].time == pytest.approx(heating + cooling, rel=1e-6)


@pytest.mark.parametrize(
    ("condition", "first", "count"),
    [
        (lambda t, x, u, p: (x[0] - 50) ** 2 - 1e-6, 49.999, 2),
        (lambda t, x, u, p: (x[0] - 41) * (x[0] - 41.5) * (x[0] - 42), 41, 3),
        (lambda t, x, u, p: jnp.abs(x[0] - 60) - 0.01, 59.99, 2),
        (lambda t, x, u, p: jnp.exp(-1e4 * (x[0] - 70) ** 2) - np.exp(-1), 69.99, 2),
        (lambda t, x, u, p: jnp.sin(5 * t) - 0.999, np.arcsin(0.999) / 5, 160),
        (lambda t, x, u, p: jnp.where(x[0] > 33, 1.0, -1.0), 33, 1),
    ],
)
def test_crossings_within_one_long_step_are_all_found(condition, first, count, back_end):
    run = states(loop_of(ramp, [0.0], events={"it": ht.Event(condition)}), [0, 100])
    assert run.events["it"].count == count
    assert run.events["it"].time == pytest.approx(first, rel=1e-10)


def test_a_direction_picks_the_crossings_and_a_start_on_the_surface_is_none(back_end):
    events = {str(x): ht.Event(at(0), direction=x) for x in (-1, 0, 1)}
    loop = loop_of(lambda t, x, u, p: jnp.stack([x[1], -x[0]]), [0, -1], events=events)
    found = states(loop, [0, 10]).events
    # It leaves downward, which is a crossing only for the event that waits for just that.
    assert {k: int(x.count) for k, x in found.items()} == {"-1": 2, "0": 3, "1": 2}
    assert_allclose([found[x].time for x in events], [0, np.pi, np.pi], atol=1e-6)


@pytest.mark.parametrize("direction", [-1, 0])
def test_a_ball_thrown_from_the_floor_bounces_once_each_time(direction, engine):
    run = states(ball([0, 9.81], e=0.5, direction=direction), [0, 2.5, 3.6])
    assert (run.events["bounce"].count, run.events["bounce"].time) == (3, pytest.approx(2))
    assert run.state[1, 0] == pytest.approx(9.81 / 8)


@pytest.mark.parametrize("direction", [-1, 0])
def test_a_ball_whose_bounces_die_out_never_falls_through(direction, back_end):
    e, floor = np.array([0, 0.3, 0.8, 0.8, 0.97, 1]), np.array([0, 0, 0, 5, 5, 0.0])
    ts = np.linspace(0, 100, 2001)
    run = states(ball(direction=direction), ts, vary={"e": e, "floor": floor})
    assert_array_equal(run.status, np.where(e == 1, ht.Status.OK, ht.Status.PILED_UP))
    assert "5 stopped where their events pile up" in run.message
    assert np.nanmin(run.state[..., 0] - floor[:, None]) > -1e-10
    ends = [bounces(10 - f, x, count=2000)[0][-1] for x, f in zip(e[:5], floor, strict=False)]
    assert_array_equal(np.isnan(run.state[:5, :, 0]), ts > np.array(ends)[:, None])


def test_events_at_one_instant_and_those_that_they_set_off_fire_in_order(back_end):
    def append(digit):
        return lambda t, x, u, p: x.at[1].set(10 * x[1] + digit)

    events = {
        "set off": ht.Event(lambda t, x, u, p: x[1] - 5, append(3)),
        "z": ht.Event(lambda t, x, u, p: 3 * x[0] - 0.9, append(1)),
        "a": ht.Event(lambda t, x, u, p: t - 0.3, append(2)),
    }
    run = states(loop_of(ramp, [0, 0], events=events), [0, 0.2, 0.3, 1])
    assert_array_equal(run.state[:, 1], [0, 0, 123, 123])
    assert all(x.count == 1 for x in run.events.values())


def test_an_action_that_leaves_the_surface_is_no_second_crossing(engine):
    events = {"count": ht.Event(at(1)), "reset": ht.Event(at(1), lambda t, x, u, p: 0 * x)}
    run = states(loop_of(ramp, [0.0], events=events), [0, 5.5])
    assert run.state[-1, 0] == pytest.approx(0.5)
    assert [x.count for x in run.events.values()] == [5, 5]


def test_actions_that_set_each_other_off_for_ever_end_the_draw(engine):
    def flip(t, x, u, p):
        return x.at[1].multiply(-1)

    events = {name: ht.Event(lambda t, x, u, p: x[1], flip) for name in "ab"}
    run = states(loop_of(ramp, [0, 1], events={"go": ht.Event(at(1), flip), **events}), [0, 2])
    assert "pile up" in run.message


def test_a_terminal_event_holds_the_outputs_and_the_draw_is_ok(engine):
    loop = ball(terminal=True)
    loop = ht.Loop(loop.plant, loop.controller, command=lambda t: t)
    run = states(loop, TS, vary={"g": [9.81, 0.1]}, save=["state", "command"])
    assert run.ok.all()
    landing = (20 / 9.81) ** 0.5
    assert_allclose(run.events["bounce"].time, [landing, np.inf])
    assert_array_equal(run.events["bounce"].count, [1, 0])
    assert_allclose(run.command, np.minimum(TS, np.array([[landing], [np.inf]])))
    assert_allclose(run.state[0, landing < TS], [[0, 0.8 * 9.81 * landing]] * 66, atol=1e-12)


def test_an_event_set_for_a_time_fires_there_even_at_the_runs_ends(engine):
    when = np.array([-1, 0, 0.1, 2, 3.33, 8, 9])
    event = ht.Event(lambda t, x, u, p: t - p["when"], lambda t, x, u, p: x + 1)
    loop = loop_of(lambda t, x, u, p: -x, 0.0, events={"it": event}, when=1.0)
    run = states(loop, TS, vary={"when": when})
    times = np.where((when >= 0) & (when <= 8), when, np.inf)
    assert_allclose(run.events["it"].time, times, atol=1e-14)
    since = TS[1:] - times[:, None]
    assert_allclose(run.state[:, 1:], np.where(since > -1e-12, np.exp(-abs(since)), 0), atol=1e-7)


def test_a_condition_that_is_nan_stops_its_own_draw_alone(back_end):
    event = ht.Event(lambda t, x, u, p: jnp.sqrt(p["top"] - x[0]) - p["level"], terminal=True)
    loop = loop_of(ramp, [0.0], events={"it": event}, top=4.0, level=0.0)
    run = states(loop, TS, vary={"top": [4, 4, -1, 20], "level": [0.01, -1, 0, 0]})
    assert_array_equal(run.status, ht.Status.NAN_CONDITION * np.array([0, 1, 1, 0]))
    assert "2 stopped where the condition of an event is NaN" in run.message
    assert run.events["it"].time[0] == pytest.approx(4 - 1e-4, rel=1e-12)


def integrator(events, **effects):
    """x' = 1 - x, where the controller closes the loop."""
    return loop_of(
        lambda t, x, u, p: u,
        0.0,
        command=1.0,
        controller=Fixed(jnp.asarray(1.0)),
        events=events,
        effects=ht.Effects(**effects),
    )


def test_a_digital_controller_reads_what_an_event_has_done(engine):
    events = {
        "kick": ht.Event(lambda t, x, u, p: t - 0.5, lambda t, x, u, p: x + 2),
        "half": ht.Event(lambda t, x, u, p: x - 0.3),
        "reverses": ht.Event(lambda t, x, u, p: u, direction=-1),
    }
    run = states(integrator(events, sample_period=0.1), TS)
    k = np.arange(81)
    assert_allclose(run.state, 1 - 0.9**k + 2 * (k >= 5) * 0.9 ** (k - 5.0), atol=1e-12)
    assert run.events["half"].time == pytest.approx(0.3 + (0.9**3 - 0.7) / 0.9**3)
    assert (run.events["reverses"].time, run.events["reverses"].count) == (pytest.approx(0.5), 1)


def test_the_jump_of_an_event_comes_back_through_a_delay(engine):
    kick = ht.Event(lambda t, x, u, p: x - 0.5, lambda t, x, u, p: x + 1, direction=1)
    ts = np.linspace(0, 3, 61)
    run = states(integrator({"kick": kick}, delay=1.0), ts)
    late = np.maximum(ts[:, None] - np.array([1, 2, 2.5]), 0)
    exact = late[:, 0] - late[:, 1] ** 2 / 2 + (ts >= 1.5) - late[:, 2]
    assert_allclose(run.state, exact, atol=1e-7)


def test_a_stiff_draw_keeps_its_events(engine):
    def rate(t, x, u, p):
        return jnp.stack([x[1], -p["g"], p["fast"] * (x[0] - x[2])])

    events = {"bounce": ht.Event(height, rebound, direction=-1)}
    loop = loop_of(rate, [10, 0, 10], events=events, g=9.81, e=0.8, floor=0, fast=1.0)
    run = states(loop, TS, vary={"fast": [1, 1e7]})
    assert_array_equal(run.stiff, [False, True])
    assert_allclose(run.state[..., 0], [ball_height(TS, 10, 0.8)] * 2, atol=1e-7)


def test_events_are_the_same_under_jit_in_other_units_and_in_float32():
    jitted = jax.jit(lambda e: states(ball(), TS, vary={"e": e}))(jnp.array([0.8, 0.9]))
    assert_array_equal(jitted.events["bounce"].count, [4, 3])
    tiny = states(ball([1e-8, 0]), 1e4 * TS, vary={"g": [9.81e-17]})
    assert_allclose(1e9 * tiny.state[0, :, 0], ball_height(TS, 10, 0.8), atol=1e-9)
    with jax.enable_x64(False):
        single = states(ball(), TS, vary={"e": [0.8, 0.5]})
    assert_allclose(single.state[0, :, 0], ball_height(TS, 10, 0.8), atol=1e-3)
    assert "1 stopped where their events pile up" in single.message


@pytest.mark.parametrize(
    ("event", "message"),
    [
        (lambda: ht.Event(lambda t, x, u, p: x), r"condition of the event it has shape \(2,\)"),
        (lambda: ht.Event(lambda t, x, u, p: t > 1), "gives true or false"),
        (lambda: ht.Event(at(1), lambda t, x, u, p: x[0]), "must give the whole new state"),
        (lambda: ht.Event(lambda t, x: t), r"\(t, x, u, p\)"),
        (lambda: ht.Event(at(1), direction=2), "direction must be -1, 0 or 1"),
        (lambda: ht.Event(lambda t, x, u, p: p["gg"]), "parameter of the plant 'gg'"),
        (lambda: at(1), r"events\['it'\] must be Event"),
    ],
)
def test_a_malformed_event_is_refused_by_name(event, message):
    with pytest.raises(ht.InputError, match=message):
        states(loop_of(falling, [1, 0], events={"it": event()}, g=1.0), TS)


@pytest.mark.parametrize("seed", range(3))
def test_random_impacts_agree_with_scipy_whatever_the_save_times(seed):
    """A forced oscillator between a wall and a tripwire that only counts."""

    def rate(t, x, u, p, xp=jnp):
        return xp.stack([x[1], xp.sin(p["pace"] * t) - p["spring"] * x[0] - 0.1 * x[1]])

    def wall(t, x, u, p, *_):
        return x[0] - p["wall"]

    def wire(t, x, u, p, *_):
        return x[0] + 0.5 * x[1] ** 2 - 0.1

    def by_scipy(p):
        t, x, counts = 0, np.array([-1.0, 0]), np.zeros(2)
        while t < 12:
            options = {"args": (0, p, np), "rtol": 1e-11, "atol": 1e-12, "max_step": 0.02}
            found = scipy.integrate.solve_ivp(
                rate, (t, 12), x, "DOP853", events=[wall, wire], **options
            )
            counts += list(map(len, found.t_events))
            t, x = found.t[-1], found.y[:, -1] * [1, -p["e"] if found.status else 1]
        return *x, *counts

    wall.terminal, wall.direction = True, 1
    rng = np.random.default_rng(seed)
    vary = {k: rng.uniform(*x, 4) for k, x in RANGES.items()}
    events = {"wall": ht.Event(wall, rebound, direction=1), "wire": ht.Event(wire)}
    loop = loop_of(rate, [-1, 0], events=events, **dict.fromkeys(RANGES, 1.0))
    exact = [by_scipy({k: x[i] for k, x in vary.items()}) for i in range(4)]
    for times in 2, 1001:
        run = states(loop, np.linspace(0, 12, times), vary=vary)
        found = np.column_stack([run.state[:, -1], *(run.events[x].count for x in events)])
        assert_allclose(found, exact, atol=2e-5)


def test_a_condition_on_a_delayed_control_fires_once_at_each_crossing(engine):
    events = {"it": ht.Event(lambda t, x, u, p: u - 0.3)}
    command, effects = ht.signals.Sinusoid(1, 3), ht.Effects(delay=0.25)
    loop = loop_of(lambda t, x, u, p: u, 0.0, command=command, effects=effects, events=events)
    found = states(loop, [0, 100], vary={"delay": np.linspace(0.01, 0.3, 16)}).events["it"]
    assert_array_equal(found.count, 96)
    assert_allclose(found.time, np.linspace(0.01, 0.3, 16) + np.arcsin(0.3) / 3, atol=1e-6)


def test_an_action_that_gives_nan_fails_its_draw_even_at_the_end():
    event = ht.Event(at(1), lambda t, x, u, p: x * np.nan, terminal=True)
    assert states(loop_of(ramp, [0.0], events={"it": event}), TS).status == ht.Status.DIVERGED


def test_a_condition_that_decays_to_nothing_does_not_pile_up(engine):
    def rate(t, x, u, p):
        return jnp.stack([x[1], -p["k"] * x[0] - 8 * x[1], 0 * t])

    events = {
        "seen": ht.Event(at(0)),
        "counted": ht.Event(at(0), lambda t, x, u, p: x.at[2].add(1)),
    }
    run = states(
        loop_of(rate, [1, 0, 0], events=events, k=1.0), [0, 1000], vary={"k": [7, 16, 100]}
    )
    assert run.ok.all()
    assert run.events["seen"].time[2] == pytest.approx((np.pi - np.arctan(84**0.5 / 4)) / 84**0.5)
