import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from examples import own_tuner, rohrs


def test_rohrs_counterexample_diverges_as_scipy_has_it():
    # By SciPy's DOP853 at rtol 1e-9.
    ts = np.linspace(0, 21, 21_001)
    run = rohrs.simulate(ht.Gradient(1), ts)
    assert_allclose(
        np.asarray(run.theta)[[10_000, 20_000]], [[3.7685, -1.6995], [14.5925, -12.6394]], atol=6e-5
    )
    assert ts[np.argmax(np.abs(run.y) >= 10)] == pytest.approx(20.692, abs=1.1e-3)


def test_a_users_tuner_is_compared_and_certified():
    result = own_tuner.compare(draws=128)
    assert result["soft-sign"].certificate.holds
    assert result["soft-sign"].mean("regret")[-1] > result["gradient"].mean("regret")[-1] > 0
