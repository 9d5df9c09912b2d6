"""The gallery's scripts, against their equations as SciPy's DOP853 integrates them."""

import runpy

import matplotlib.pyplot as plt
import numpy as np
import pytest

import htjax as ht
from examples import l1, mit_rule, regressor_extension, wing_rock
from tests.controllers.designs import assert_matches, rows

WING_ROCK = """
1 1.5602694 -0.73776381 1.3897469 -0.82233753 0.52125392 5.4213537e-08
5 1.0731769 -0.026615331 1.0029541 -0.016718877 0.36166891 -2.4871e-07
12 -1.2719517 0.21545582 -1.30624 0.19810463 0.28310217 -0.0098530476
25 1.0967719 0.0030468622 1.0043409 0.021540863 0.42211154 -0.0015071749
40 -0.9964593 -0.00058088268 -1.0000486 0.00020950978 0.21894532 -0.0092707692
"""
MIT_RULE = """
1 0.047889381 0.86466472 0.37144946 0.00263702
12 -0.73739916 -0.96336872 2.2551868 -0.032395032
45 1.0257753 0.9999092 2.7844141 -0.75312411
100 -0.99981785 -1 3.2477639 -1.2481494
"""
L1 = """
0.5 2.3615936 8.4405893 2.3624147 8.4791142 -0.41301633 -5.004986 48.137039
2 18.141558 8.7726176 18.141821 8.7965922 1.6533184 -0.99514956 -11.453355
5 26.164186 -0.54727397 26.164214 -0.55544815 4.2838311 -0.31095013 -80.851468
"""
REGRESSOR_EXTENSION = """
1 0.0012090681 0.0024181362
3 0.32409099 0.64818197
5 0.72672131 1.4534426
10 0.97827263 1.9565453
"""
GALLERY = {
    wing_rock: (WING_ROCK, lambda run: [run.state, run.reference, run.theta[:, :2]]),
    mit_rule: (MIT_RULE, lambda run: [run.state, run.reference, run.theta]),
    l1: (L1, lambda run: [run.state, run.prediction, run.theta, run.control]),
    regressor_extension: (REGRESSOR_EXTENSION, lambda run: [run.theta]),
}
each_script = pytest.mark.parametrize("script", GALLERY, ids=lambda x: x.__name__)


@each_script
def test_it_gives_the_reference_values(script):
    text, columns = GALLERY[script]
    ts, table = rows(text)
    run = script.simulate(ts, rtol=1e-12, max_steps=10**7)
    assert_matches([np.asarray(x)[1:] for x in columns(run)], table)


@each_script
def test_it_runs_as_a_script_and_draws_its_figure(script, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(ht, "configure", lambda: None)
    plt.figure()
    runpy.run_path(script.__file__, run_name="__main__")
    assert all(np.isfinite(line.get_ydata()).all() for line in plt.gca().lines)
    plt.close()
    assert [x.stem for x in tmp_path.glob("*.png")] == [script.__name__.partition(".")[2]]
