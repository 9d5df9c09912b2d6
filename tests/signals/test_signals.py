import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax.signals import Constant, Function, Sampled, Sinusoid, Square, Stack, Steps
from tests.support import TIGHT


def test_steps_are_zero_at_first_and_continuous_from_the_right():
    steps = Steps([1, 2], [[1, 2], [3, 4]])
    assert_allclose([steps(t) for t in (0.5, 1.0, 1.5, 2.0)], [[0, 0], [1, 2], [1, 2], [3, 4]])


def test_sampled_data_matches_numpy_on_uneven_times():
    rng = np.random.default_rng(0)
    times, values, at = np.sort(rng.uniform(0, 9, 40)), rng.normal(size=40), rng.uniform(-1, 10, 30)
    assert_allclose([Sampled(times, values)(t) for t in at], np.interp(at, times, values))


def test_a_square_wave_changes_sign_exactly_at_each_declared_jump():
    wave, t = Square(2, 0.2), 0.0
    for k in range(1, 40):
        t = float(wave.next_jump(t))
        assert t == pytest.approx(0.1 * k)
        assert wave(t) == 2 * (-1) ** k == -wave(np.nextafter(t, 0))


def test_sums_products_and_stacks_keep_their_values_and_jumps():
    mixed = np.array([1, 2]) - 2 * Steps([3], [1]) * Constant([1, 5]) + Sinusoid(1, 2, phase=1)
    signal = Stack([7, mixed, Function(jnp.cos, jumps=[1, 4]), Square(1, 7)])
    assert_allclose(signal(3.2), [7, -1 + np.sin(7.4), -8 + np.sin(7.4), np.cos(3.2), 1])
    assert [signal.next_jump(t) for t in (0.0, 1.0, 3.0, 3.5)] == [1, 3, 3.5, 4]
    assert Sinusoid(1, 1).next_jump(0.0) == np.inf


@pytest.mark.parametrize("width", [1e-2, 1e-6])
def test_a_late_short_pulse_is_not_stepped_over(width):
    pulse = Steps([40, 40 + width], [width**-0.5, 0])
    run = ht.simulate(ht.Regression(pulse), ht.Gradient(1), [2], [0, 50], **TIGHT)
    assert run.theta[-1, 0] == pytest.approx(2 * (1 - np.exp(-1)), rel=1e-7)


@pytest.mark.parametrize("shift", [-2, -1, 0, 1, 2, 6])
def test_no_stage_reads_the_wrong_side_of_a_jump_next_to_a_save_time(shift):
    # One stage on the wrong side would be accepted at this tolerance, and would move θ.
    jump = 0.3 + shift * np.spacing(0.3)
    model = ht.Regression(Steps([jump, 0.6], [1, 0]))
    run = ht.simulate(model, ht.Gradient(1), [2], [0, 0.3, 0.6, 1], rtol=0.1, atol=1.0)
    assert_allclose(run.theta[:, 0], [0, 0, *[2 * (1 - np.exp(-0.3))] * 2], rtol=1e-6, atol=1e-14)


def test_many_jumps_do_not_use_up_the_budget_of_steps():
    model = ht.Regression(1 + Square(1, 0.01))
    run = ht.simulate(model, ht.Gradient(0.01), [1], [0, 50], max_steps=50)
    assert run.theta[-1, 0] == pytest.approx(1 - np.exp(-1), rel=1e-9)


def test_an_undeclared_step_is_still_integrated_accurately():
    model = ht.Regression(lambda t: jnp.where(t > 25.3, 1.0, 0.0))
    run = ht.simulate(model, ht.Gradient(0.1), [2], [0, 50], rtol=1e-12)
    assert run.theta[-1, 0] == pytest.approx(2 * (1 - np.exp(-2.47)), rel=1e-9)
