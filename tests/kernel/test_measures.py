"""What the loop measures, in every layout, is what NumPy finds in very fine trajectories."""

import numpy as np
from numpy.testing import assert_allclose

import htjax as ht
from htjax import config
from htjax.analysis import certificates
from htjax.analysis.metrics import METRICS
from htjax.ode.reductions import Reduction
from htjax.simulation.simulate import Solving, solve
from htjax.simulation.varying import Batch
from tests.support import F16, F16_GAIN, HIGH_ORDER

#: From a later start.
TS = np.linspace(2, 62, 100_001)
SAVE = "error_norm", "regret", "parameter_error", "theta", "lyapunov", "regret_bound"


def check(model, tuner, draws, ts=TS):
    measures = {
        name: Reduction(x.function, (x.output,)) for name, x in METRICS.items() if x.output in SAVE
    }
    measures |= certificates.measures(model, tuner)
    batch = Batch(model, tuner, None, theta_star=draws)
    _, found = solve(batch, ts[[0, -1]], Solving(), (), measures)
    run = ht.simulate(model, tuner, draws, ts, save=SAVE)
    error, regret, miss, theta, lyapunov, bound = (np.asarray(run.outputs[x]) for x in SAVE)
    last_outside = [max(np.flatnonzero(x > 0.02 * x.max()), default=-1) for x in error]
    wanted = {
        "regret": regret[:, -1],
        "parameter_error": miss[:, -1],
        "peak_error": error.max(1),
        "tail_error": error[:, -10_001:].max(1),
        "parameter_activity": np.abs(np.diff(theta, axis=1)).sum((1, 2)),
        "size/lyapunov": lyapunov.max(1),
        "excess/regret": (regret - bound).max(1),
    }
    for name, x in wanted.items():
        # ‖e‖ is a difference of states near 1, which the solver knows to about 1e-7.
        assert_allclose(found[name], x, 2e-6, 1e-7, err_msg=name)
    rise = (lyapunov - np.minimum.accumulate(lyapunov, 1)).max(1)
    assert_allclose(found["excess/lyapunov"], rise, 0, 1e-7 * lyapunov.max())
    settling = np.append(ts - ts[0], np.inf)[np.add(last_outside, 1)]
    assert_allclose(found["settling_time"], settling, 0, ts[1] - ts[0])
    return settling


def check_the_f16():
    settling = check(F16, HIGH_ORDER, np.outer([0.3, 2, 0, -0.5, 0.7, 1, 1e-3, 0.1, 1.5], F16_GAIN))
    assert settling[2] == 0
    assert len(set(settling)) > 4


def test_in_the_kernel(layout):
    check_the_f16()


def test_by_xla(monkeypatch):
    monkeypatch.setitem(config._chosen, "engine", "xla")
    check_the_f16()


def test_a_run_that_is_made_again_for_its_sizes_counts_nothing_twice(engine):
    model = ht.Regression(ht.signals.Sinusoid([1, 1e-9], [0.1, 30]))
    check(model, ht.Gradient(0.01), np.array([[1.0, 1], [2, 3]]), TS / 10)
