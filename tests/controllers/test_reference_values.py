"""The published examples, against their equations as SciPy's DOP853 integrates them."""

import jax
import numpy as np
import pytest

import htjax as ht
from tests.controllers.designs import assert_matches, delta_wing, pendulum, rows, two_carts

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

DELTA_WING = """
1 0.15354299 -0.086834267 0.080096376 0.11923363 0.1966217 -0.31458325 -0.030308174 -0.016943363 -2.0464443e-05 0.37245148
5 0.29312963 0.012680777 0.27221243 -0.0046059744 -0.51583216 -2.5976702 -0.35898443 -0.22558798 -0.043123108 0.16059728
12 0.26160825 0.00021044385 0.26179447 6.2206256e-05 -0.30940484 -2.6447109 -0.36630158 -0.22636191 -0.034733034 0.3409595
25 -0.28157846 0.013956509 -0.28262548 0.0092119411 -1.8674856 -2.3041183 -0.27588848 -0.24003614 -0.084426987 1.7737606
40 -0.26179808 3.833756e-08 -0.26179903 -6.0320561e-07 -1.8014436 -2.309939 -0.27680024 -0.24008961 -0.081496869 1.8291251
"""  # noqa: E501
TWO_CARTS = """
1 0.90716833 0.82641024 0.97355806 0.0038083447 0.49151117 0.50464661
5 -1.3387312 -0.98477225 -1.3425558 0.11533995 0.46773971 0.50374696
12 -0.37928839 -0.23666264 -0.37588798 0.36372574 0.42791132 0.50290176
25 -0.49569803 -0.076817774 -0.44733872 0.6151093 0.3735221 0.49904234
40 0.88711869 -0.78242662 0.89497987 0.7935206 0.33123572 0.49597388
"""
PENDULUM = """
1 0.0029945262 0.02589419 0 0.11846509 0.059232544 7.3271921e-05
5 0.00032762245 -0.0013422727 0 0.16415177 0.082075885 0.00014061558
12 0.25594308 0.18183829 0.26424112 -0.063843784 -0.031921892 3.7687748e-05
25 0.99572907 0.0019017199 0.99529878 0.1614051 0.080702549 0.00014092587
40 0.042925745 -0.017501051 0.040422788 0.12049793 0.060248963 9.1466255e-05
"""


def run(loop, tuner, ts, *save):
    found = ht.simulate(loop, tuner, None, ts, save=["state", "reference", *save], rtol=1e-11)
    return jax.tree.map(lambda x: np.asarray(x)[1:], found.outputs)


def test_the_delta_wing_under_direct_mrac(engine):
    ts, table = rows(DELTA_WING)
    found = run(delta_wing(), ht.Gradient([95, 95, 85, 54, 54, 54]), ts, "theta")
    gains = -found["theta"][:, [0, 1, 3, 4, 5, 2]]
    assert_matches([found["state"], found["reference"], gains], table)


def test_the_two_carts_under_indirect_mrac(engine):
    ts, table = rows(TWO_CARTS)
    tuner = ht.Gradient([10, 10, 10, 10, 0.1, 0.1])
    found = run(two_carts(), tuner, ts, "a_estimate", "b_estimate", "guarding")
    estimates = found["a_estimate"][:, 1, 0], found["b_estimate"][:, [1, 3], [0, 1]]
    assert_matches([found["state"][:, ::2], found["reference"][:, 0], *estimates], table)
    assert not found["guarding"].any()


def test_the_pendulum_under_a_network(engine):
    ts, table = rows(PENDULUM)
    tuner = ht.Modified(ht.Gradient({"w": 50, "v": 20}), ht.EModification(0.1))
    found = run(pendulum(), tuner, ts, "theta")
    weights = found["theta"]["w"][:, :2], found["theta"]["v"][:, 0, 0]
    assert_matches([found["state"], found["reference"][:, 0], *weights], table)
