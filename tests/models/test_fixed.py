"""Loops that do not adapt, and what a user's adaptive controller can do."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from tests.support import F16, F16_GAIN, by_scipy

TS = np.linspace(0, 5, 26)


class Pid(ht.AbstractController):
    kp: float
    kd: float
    ki: float = 1.0

    def initial_state(self):
        return 0.0

    def act(self, t, integral, theta, x, r):
        assert theta is None
        return ht.Action(self.kp * (r - x[0]) - self.kd * x[1] + self.ki * integral, rate=r - x[0])


class Proportional(ht.AbstractController):
    gain: float

    def act(self, t, state, theta, y, r):
        return ht.Action(self.gain * (r - y), rate=())


def swing(t, x, u, p):
    return jnp.array([x[1], u / p["mass"] - jnp.sin(x[0])])


PENDULUM = ht.Loop(ht.Plant(swing, [0, 0], parameters={"mass": 1}), Pid(6.0, 3.0), command=1)
INTEGRATOR = ht.Loop(ht.Plant(lambda t, x, u, p: u, 0), Proportional(2.0), command=1)
MASS = {"mass": ht.Uniform(0.5, 2)}
PROBLEM = ht.Problem(
    PENDULUM, None, None, TS, vary=MASS, draws=64, metrics={"miss": "integral((x1 - r)**2)"}
)


def test_a_pid_needs_no_theta_and_no_tuner(engine):
    def rate(t, y, mass):
        return [y[1], (6 * (1 - y[0]) - 3 * y[1] + y[2]) / mass - np.sin(y[0]), 1 - y[0]]

    run = ht.simulate(PENDULUM, None, None, TS, vary={"mass": [1, 2]})
    assert set(run.outputs) == {"state", "control"}
    for mass, x in zip([1, 2], run.state, strict=True):
        assert_allclose(
            x, by_scipy(lambda t, y, m=mass: rate(t, y, m), [0] * 3, TS)[:, :2], 0, 1e-6
        )


def test_its_error_is_the_command_minus_the_measurement(engine):
    problem = ht.Problem(INTEGRATOR, None, None, TS, draws=3)
    run = problem.simulate()
    assert (list(problem.tuners), problem.tuner()) == (["fixed"], None)
    assert_allclose(run.error, [np.exp(-2 * TS)] * 3, 0, 1e-7)
    assert_allclose(run.regret, [(1 - np.exp(-4 * TS)) / 4] * 3, 0, 1e-7)
    summary = ht.monte_carlo(INTEGRATOR, None, None, TS, draws=3, certify=True)
    assert_allclose(summary.metrics["regret"].mean(), 0.25, 1e-6)
    assert summary.certificate.reasons == ("it does not cover a loop that does not adapt.",)
    assert ht.certify(INTEGRATOR, None, None, TS).holds is None


def test_it_is_differentiated_and_compiled():
    def regret(gain):
        loop = ht.Loop(INTEGRATOR.plant, Proportional(gain), command=1)
        return ht.simulate(loop, None, None, [0, 20]).regret[-1]

    gains = jnp.array([1.0, 2])
    assert_allclose(jax.jit(jax.vmap(jax.grad(regret)))(gains), -0.5 / gains**2, 1e-5)


def test_an_adaptive_model_with_no_tuner_keeps_its_first_estimate():
    runs = [ht.simulate(F16, x, F16_GAIN, 2 * TS, theta0=[1, 0, 0]) for x in (None, ht.Gradient(0))]
    assert_allclose(runs[0].theta, [[1, 0, 0]] * len(TS))
    assert runs[0].regret[-1] > 0
    assert_allclose(runs[0].error, runs[1].error, 1e-6, 1e-9)


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: ht.simulate(PENDULUM, ht.Gradient(1), None, TS), "Gradient has nothing to learn"),
        (lambda: ht.simulate(PENDULUM, None, [1], TS), "no θ, so theta_star must be None"),
        (lambda: ht.simulate(PENDULUM, None, None, TS, theta0=[1]), "theta0 must be None"),
        (lambda: ht.simulate(PENDULUM, None, None, TS, save="theta"), "has no θ"),
        (lambda: ht.simulate(PENDULUM, None, None, TS, save="regret"), "an output named error"),
        (lambda: PROBLEM.replace(prior=ht.Uniform(0, 1)), "prior must be None"),
        (lambda: PROBLEM.replace(theta0=[1]), "theta0 must be None"),
        (lambda: PROBLEM.replace(limits={"peak_error": 1}), "differ in size"),
        (lambda: ht.tune(PROBLEM), "The metric regret cannot be taken"),
    ],
)
def test_what_needs_a_theta_or_an_error_is_refused(mistake, message):
    with pytest.raises(ht.InputError, match=message):
        mistake()


def test_a_feedback_without_a_parameter_shape_is_refused():
    class Forgetful(ht.AbstractController):
        def act(self, t, state, theta, y, r):
            return ht.Action(-y, ht.Feedback(y, y, y))

    with pytest.raises(ht.InputError, match="Forgetful has no parameter_shape"):
        ht.Loop(INTEGRATOR.plant, Forgetful())


def test_every_study_takes_a_loop_with_no_error(tmp_path):
    run = PROBLEM.replace(ts=np.linspace(0, 5, 5001)).simulate()
    miss = np.trapezoid((run.state[..., 0] - 1) ** 2, run.ts)
    result = ht.compare(PROBLEM, limits={"miss": float(np.median(miss))}, out=tmp_path)
    assert result["fixed"].limits["miss"].count == 32
    page = ht.load(tmp_path).report(tmp_path).read_text()
    assert "does not adapt" in page
    assert "regret" not in page
    assert list(ht.sweep(PROBLEM.replace(draws=4)).coords) == ["kp", "kd"]
    worst = ht.worst_case(PROBLEM, "miss", draws=64, steps=10)
    assert_allclose(worst.vary["mass"], 2, 1e-3)
    assert ht.drivers(PROBLEM.replace(draws=1024), "miss").total_order["mass"] == pytest.approx(
        1, abs=0.05
    )
    stiffer = PROBLEM.replace(model=ht.Loop(PENDULUM.plant, Pid(6.001, 3.0), command=1))
    change = ht.compare(stiffer)["fixed"].mean("miss") - miss.mean()
    assert_allclose(ht.sensitivity(PROBLEM, "miss").gains["kp"].gradient, change / 0.001, 2e-3)
    tuned = ht.tune(PROBLEM, "miss", steps=5)
    assert (list(tuned.gains), tuned.tuner) == (["kp", "kd", "ki"], None)
    assert tuned.improvement.low > 0


def test_failed_draws_are_listed_where_there_is_no_regret(tmp_path):
    plant = ht.Plant(lambda t, x, u, p: p["growth"] * x**2, [1, 1], parameters={"growth": 0})
    vary = {"growth": ht.Uniform(-1, 0.4)}
    problem = ht.Problem(
        ht.Loop(plant, Pid(1.0, 1.0), command=1), None, None, TS, vary=vary, draws=32
    )
    failing = np.flatnonzero(problem.sample().vary["growth"] > 0.2)
    result = ht.compare(problem)
    assert result["fixed"].failed == len(failing) > 0
    assert f"index={failing[0]})" in result.report(tmp_path / "page.html").read_text()


class Cancelling(ht.AbstractController):
    """For ẋ = θ* sin x + u, it makes e = x - r obey ė = -rate e - (θ - θ*) sin x."""

    rate: float
    claimed: float
    parameter_shape = (1,)

    def act(self, t, state, theta, x, r):
        phi, e = jnp.sin(x)[None], x - r
        return ht.Action(-self.rate * e - theta @ phi, ht.Feedback(phi, e, -phi * e))

    def passivity(self, effectiveness):
        return ht.Passivity(2 * self.claimed, 1)

    def lyapunov_term(self, feedback):
        return feedback.error**2


@pytest.mark.parametrize("tuner", [ht.Gradient(2), ht.HighOrder(2, 1)])
def test_a_users_controller_gets_a_certificate_that_a_false_claim_fails(tuner):
    plant = ht.Plant(lambda t, x, u, p: 1.5 * jnp.sin(x) + u, 0)
    true, false = (ht.Loop(plant, Cancelling(1.0, x), command=1) for x in (1.0, 5.0))
    certificate = ht.certify(true, tuner, [1.5], TS)
    assert certificate.applies
    assert certificate.holds
    assert ht.certify(false, tuner, [1.5], TS).holds is False
    assert ht.certify(true, tuner, [0.5], TS).holds is False
    assert ht.certify(true, tuner, None, TS).holds is None


def test_a_users_controller_can_work_out_each_draws_ideal():
    class Regulator(Cancelling):
        def act(self, t, state, theta, x, r):
            return ht.Action(-theta @ x, ht.Feedback(x, x[0], -x * x))

        def ideal_on(self, plant):
            b = plant.b[0]
            premise = ht.Premise(b[0] > 0, "b is not positive", is_vital=True)
            return ht.Ideal((plant.a[0] + self.rate) / b, [premise], effectiveness=b)

    loop = ht.Loop(ht.LinearPlant(1, 2, x0=1), Regulator(1.0, 1.0))
    vary = {"a": [[[1]], [[3]]], "b": [[2], [0.5]]}
    run = ht.simulate(loop, ht.Gradient(1), None, TS, vary=vary, save="ideal_theta")
    assert_allclose(run.ideal_theta[:, 0, 0], [1, 8])
    certificate = ht.certify(loop, ht.Gradient(1), None, TS, vary=vary)
    assert (certificate.applies, certificate.holds) == (True, True)
