import control
import numpy as np
import pytest
import scipy.signal
from numpy.testing import assert_allclose

import htjax as ht
from htjax.controllers import transfer
from htjax.signals import Sinusoid, Square
from tests.controllers.designs import RICH, linear
from tests.support import by_scipy

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

#: By relative degree: an unstable plant, and a reference model.
CASES = {
    "1": (([2, 8], [1, 1, -0.5]), ([2], [1, 2])),
    "1, with a zero in the model": (([-2, -8], [1, 1, -0.5]), ([1, 2], [1, 2, 2])),
    "2": (([2], [1, 1, -0.5]), ([4], [1, 4, 4])),
    "3": (([1.5], [1, 2.5, 2, -0.2]), ([1], [1, 3, 3, 1])),
}
ROHRS = linear([458], np.polymul([1, 1], [1, 30, 229]))


def loop(plant, reference, command=RICH, **options):
    sign, order = np.sign(plant[0][0]), len(plant[1]) - 1
    controller = ht.OutputFeedbackMRAC(reference, order, sign=sign, **options)
    return ht.Loop(linear(*plant), controller, command=command)


@pytest.mark.parametrize("degree", CASES)
@pytest.mark.parametrize("tuner", [ht.Gradient(3), ht.HighOrder(3, 10)], ids=["first", "high"])
def test_the_output_comes_to_follow_the_reference_model(degree, tuner):
    plant, reference = CASES[degree]
    ts = np.linspace(0, 600, 6001)
    run = ht.simulate(loop(plant, reference, Sinusoid(1, 0.5)), tuner, None, ts, save="measurement")
    response = np.polyval(reference[0], 0.5j) / np.polyval(reference[1], 0.5j)
    wanted = (response * np.exp(0.5j * ts)).imag
    assert_allclose(run.measurement[-200:, 0], wanted[-200:], atol=1e-3)


@pytest.mark.parametrize("degree", CASES)
def test_a_rich_command_takes_theta_to_the_ideal(degree):
    tuner = ht.Gradient(10) if degree == "1" else ht.LeastSquares(100, 0.02)
    save = "theta", "ideal_theta", "parameter_error"
    run = ht.simulate(
        loop(*CASES[degree]), tuner, None, [0, 4000 if degree == "1" else 1000], save=save
    )
    count = 2 * (len(CASES[degree][0][1]) - 1)
    assert_allclose(run.theta[-1, :count], run.ideal_theta[-1, :count], atol=1e-4)
    assert run.parameter_error[-1] < 1e-4 < 0.5 < run.parameter_error[0]


@pytest.mark.parametrize("seed", range(6))
def test_the_ideal_theta_gives_the_reference_models_response_on_a_random_plant(seed):
    rng = np.random.default_rng(seed)
    degree, pace = 1 + seed % 3, 10 ** rng.uniform(-2, 3)

    def polynomial(count, high=-0.5):
        return np.atleast_1d(np.poly(pace * rng.uniform(-2, high, count)))

    top = rng.choice([-1, 1], 2) * rng.uniform(0.5, 2, 2) * pace**degree
    plant = top[0] * polynomial(4 - degree), polynomial(4, 1)
    reference = top[1] * polynomial(1), polynomial(1 + degree)
    model, ts = loop(plant, reference, 1), np.linspace(0, 5 / pace, 11)
    star = ht.simulate(model, ht.Gradient(0), None, ts[:1], save="ideal_theta").ideal_theta[0]
    run = ht.simulate(model, ht.Gradient(0), None, ts, theta0=star, save="measurement", rtol=1e-11)
    assert_allclose(run.measurement[:, 0], scipy.signal.step(reference, T=ts)[1], atol=1e-7)
    assert star[-1] == pytest.approx(abs(top[0] / top[1]))


def test_the_augmented_error_is_its_equations():
    def rate(t, z):
        (y, speed), filters, models, theta = z[:2], z[2:4], z[4:14].reshape(2, 5), z[14:]
        omega = np.hstack([filters, y, sum(np.sin(w * t) for w in (0.5, 1.3, 2.9))])
        u = -theta[:4] @ omega
        xi = theta[:4] @ models[0, :4] + models[0, 4]
        features = np.append(models[0, :4], xi)
        error = (theta[4] * xi + models[0, 3] - y) / (1 + features @ features)
        of_models = models[1], 4 * (np.append(omega, u) - models[0] - models[1])
        of_plant = speed, 2 * u - speed + 0.5 * y
        return np.hstack([of_plant, 2 * ([u, y] - filters), *of_models, -3 * features * error])

    ts = np.linspace(0, 20, 21)
    run = ht.simulate(loop(*CASES["2"]), ht.Gradient(3), None, ts, save="theta", rtol=1e-11)
    assert_allclose(run.theta, by_scipy(rate, np.zeros(19), ts)[:, 14:], atol=1e-7)


def test_rohrs_example_fails_and_a_modification_mends_it():
    controller = ht.OutputFeedbackMRAC(([3], [1, 3]), 1)
    model, ts = ht.Loop(ROHRS, controller, command=0.3 + Sinusoid(1.85, 16.1)), np.arange(21_001)
    options = {"theta0": [0.65, -1.14], "save": ["theta", "output"], "rtol": 1e-9}
    run = ht.simulate(model, ht.Gradient(1), None, ts / 1000, **options)
    gains = -np.asarray(run.theta)[[10_000, 20_000], ::-1]
    assert_allclose(gains, [[3.7685, -1.6995], [14.5925, -12.6394]], atol=6e-5)  # By SciPy.
    assert np.argmax(np.abs(run.output) >= 10) == pytest.approx(20_692, abs=1)
    for modification in ht.SigmaModification(0.5), ht.Projection(3):
        run = ht.simulate(
            model, ht.Modified(ht.Gradient(1), modification), None, ts / 50, **options
        )
        assert np.abs(run.output).max() < 1.5
    with pytest.raises(ht.InputError, match="3 states, but the controller's order is 1"):
        ht.simulate(model, ht.Gradient(1), None, [0, 1], save="parameter_error")


@pytest.mark.parametrize(
    ("reference", "order", "words"),
    [
        (([1], [1, -1]), 1, "not stable: it has the pole 1"),
        (([1], [1, 0]), 1, "not stable: it has the pole 0"),
        (([1], [1, 0, 4]), 2, "not stable"),
        (([1, 2, 1], [1, 1]), 2, "improper"),
        (([1, 2], [0, 1, 1]), 2, "too low a relative degree"),
        (([1, -2], [1, 2, 1]), 2, "not minimum phase: it has the zero 2"),
        (([0], [1, 1]), 1, "numerator must not be zero"),
        (([1], [1, 2, 1]), 1, "order is 1, but .* needs at least 2"),
        (([1], [1, 1]), 0, "order must be a whole number"),
        (([1], [1, 1]), 10**9, "The limit is 12"),
        ([1, 2, 1], 2, "a pair"),
        (control.tf([1], [1, -0.5], 0.1), 1, "discrete time"),
    ],
)
def test_a_bad_design_is_refused_by_name(reference, order, words):
    with pytest.raises(ht.InputError, match=words):
        ht.OutputFeedbackMRAC(reference, order)


def test_a_reference_model_that_does_not_fit_the_plant_is_refused_by_name():
    with pytest.raises(ht.InputError, match="too low a relative degree: 1, where the plant has 2"):
        loop(CASES["2"][0], control.tf([2], [1, 2]))
    with pytest.raises(ht.InputError, match="too high a relative degree: 2, where the plant has 1"):
        loop(CASES["1"][0], scipy.signal.lti([4], [1, 4, 4]))
    with pytest.raises(ht.InputError, match="one measurement and one command"):
        ht.Loop(ht.LinearPlant(-np.eye(2), [1, 1]), ht.OutputFeedbackMRAC(([1], [1, 1]), 2))


def test_a_plant_that_is_not_minimum_phase_or_has_the_other_sign_is_warned_of():
    with pytest.warns(UserWarning, match="not minimum phase.* the zero 1.5"):
        loop(([2, -3], [1, 1, 1]), ([2], [1, 2]))
    model = loop(*CASES["1"], Square(1, 10))
    for c, words in ([2, -3], "not minimum phase"), ([-2, -3], "the sign 1"), ([0, 1], "degree"):
        with pytest.warns(UserWarning, match=f"on some draws, .*{words}"):
            ht.simulate(model, ht.Gradient(1), None, [0, 1], vary={"c": [[[2, 8]], [c]]})
    cancelled = loop(([1, 1], [1, 3, 2]), ([2], [1, 2]))
    with pytest.raises(ht.InputError, match="cancels a pole"):
        ht.simulate(cancelled, ht.Gradient(1), None, [0, 1], save="ideal_theta")


def test_rouths_test_agrees_with_the_roots():
    rng = np.random.default_rng(0)
    matrices = [rng.normal(size=(n, n)) - np.sqrt(n) * np.eye(n) for n in rng.integers(1, 8, 300)]
    wanted = [np.linalg.eigvals(x).real.max() < 0 for x in matrices]
    assert [transfer.is_stable(np.poly(x)) for x in matrices] == wanted
    assert 30 < sum(wanted) < 270
