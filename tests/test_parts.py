import jax
import numpy as np

import htjax as ht


def test_a_part_prints_its_numbers_and_leaves_out_what_is_not_set():
    assert repr(ht.HighOrder(0.1, 1)) == "HighOrder(gamma=0.1, beta=1)"
    assert repr(ht.Uniform([-1, 0], 2)) == "Uniform(low=[-1, 0], high=[2, 2])"
    assert repr(ht.Regression(2 * ht.signals.Square(1, 20))) == (
        "Regression(features=(Square(amplitude=1, period=20) * Constant(value=2)))"
    )


def test_large_and_traced_arrays_print_as_their_shapes():
    assert repr(ht.Gradient(np.ones(99))) == "Gradient(gamma=<array of shape (99,)>)"
    printed = []
    jax.eval_shape(lambda gamma: printed.append(repr(ht.Gradient(gamma))), 1.0)
    assert printed == ["Gradient(gamma=<array of shape ()>)"]
