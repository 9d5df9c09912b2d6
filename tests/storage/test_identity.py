"""A stored answer is given for the same study, and for no other."""

import shutil
import subprocess
import sys
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax import versions
from htjax.analysis.metrics import METRICS, BuiltIn
from htjax.studies.execution.settings import record
from htjax.studies.questions.tallying import Tallying
from tests.storage.test_format_one import FIXTURES, PROBLEM, own_problem

GAIN = 1.0


def problem(features):
    return ht.Problem(ht.Regression(features), ht.Gradient(0.1), ht.Normal([1], 1), [0, 1], draws=8)


def in_a_branch(x):
    return lambda t: jax.lax.cond(t < 1, lambda: (x * t)[-1], lambda: t)


def in_a_loop(x):
    return lambda t: jax.lax.fori_loop(0, 2, lambda _, y: y + (x * y).sum(), t)


def in_a_callback(x):
    return lambda t: jax.pure_callback(lambda t: x[-1] * t, jax.ShapeDtypeStruct((), float), t)


def in_a_partial(x):
    return jax.tree_util.Partial(last_times, x)


def last_times(x, t):
    return x[-1] * t


HIDING_PLACES = in_a_branch, in_a_loop, in_a_callback, in_a_partial


def fingerprint(make, last=1.0):
    return record(problem(make(np.append(np.ones(2000), last))), {})["fingerprint"]


@pytest.mark.parametrize("make", HIDING_PLACES)
def test_the_fingerprint_sees_an_array_wherever_it_is(make):
    assert fingerprint(make) == fingerprint(make) != fingerprint(make, 2.0)


def test_the_fingerprint_is_alike_in_another_process():
    code = (
        "import htjax; htjax.configure(); from tests.storage.test_identity import *\n"
        "print(*map(fingerprint, HIDING_PLACES[::-1]))"
    )
    printed = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout
    assert printed.split()[::-1] == list(map(fingerprint, HIDING_PLACES))


def test_a_changed_global_is_another_study_and_force_always_computes(monkeypatch, tmp_path):
    def regret(**options):
        return ht.compare(study, out=tmp_path, **options)["gradient"].mean("regret")[-1]

    study, ran, call = problem(lambda t: GAIN), [], Tallying.__call__
    monkeypatch.setattr(Tallying, "__call__", lambda plan, i: ran.append(i) or call(plan, i))
    first = regret()
    assert (regret(), len(ran)) == (first, 1)
    assert (regret(force=True), len(ran)) == (first, 2)
    monkeypatch.setitem(globals(), "GAIN", 2.0)
    with pytest.raises(ht.InputError, match="differs in its equations"):
        regret()
    assert regret(force=True) / first == pytest.approx(np.expm1(-0.8) / np.expm1(-0.2), rel=1e-6)


def test_a_given_atol_is_not_the_default_one(tmp_path):
    ht.compare(problem([1.0]), out=tmp_path)
    with pytest.raises(ht.InputError, match="differs in atol"):
        ht.compare(problem([1.0]).replace(atol=1e-7 / 100), out=tmp_path)


def test_another_htjax_reopens_a_result_unless_its_numbers_have_changed(monkeypatch, tmp_path):
    ht.compare(problem([1.0]), out=tmp_path)
    monkeypatch.setattr(versions, "SOURCE", "edited")
    with warnings.catch_warnings(action="error", category=UserWarning):
        ht.compare(problem([1.0]), out=tmp_path)
    monkeypatch.setitem(
        METRICS, "parameter_error", BuiltIn("parameter_error", lambda over, x: over.largest(x))
    )
    with pytest.warns(UserWarning, match="could not all be confirmed"):
        ht.compare(problem([1.0]), out=tmp_path)
    monkeypatch.setitem(METRICS, "regret", BuiltIn("regret", lambda over, x: 2 * x))
    with pytest.raises(ht.InputError, match=r"other code \(source .* now give other numbers"):
        ht.compare(problem([1.0]), out=tmp_path)
    assert ht.load(tmp_path)


def compare(study, out):
    return ht.compare(study, metrics=["regret", "peak_error"], save="regret", out=out)


def sweep(study, out):
    return ht.sweep(study, {"gamma": [0.5, 2]}, metrics="regret", out=out)


def other_features(t, x):
    return jnp.stack([x[0], jnp.sin(x[0])])


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize(
    ("study", "fixture", "name", "left"),
    [
        (compare, "progress-own-features-v1.nc", "progress.nc", 2),
        (sweep, "sweep-progress-v1.nc", "sweep-progress.nc", 3),
    ],
)
@pytest.mark.usefixtures("regret_confirms")
def test_the_first_releases_checkpoint_of_a_users_function_goes_on_only_with_that_function(
    small_blocks, monkeypatch, tmp_path, study, fixture, name, left
):
    shutil.copy(FIXTURES / fixture, tmp_path / name)
    with pytest.raises(ht.InputError, match="differs in its equations"):
        study(own_problem(other_features), tmp_path)
    unbroken, ran, run = study(own_problem(), None), [], Tallying.run
    monkeypatch.setattr(Tallying, "run", lambda *arguments: ran.append(1) or run(*arguments))
    resumed = study(own_problem(), tmp_path)
    assert len(ran) == left
    found, wanted = (
        x["regret"] if study is sweep else x["gradient"].mean("regret") for x in (resumed, unbroken)
    )
    assert_allclose(found, wanted, rtol=1e-5)


@pytest.mark.filterwarnings("error::UserWarning")
def test_the_first_releases_sweep_is_reopened_by_the_same_call(tmp_path):
    shutil.copy(FIXTURES / "sweep-v1.nc", tmp_path / "sweep.nc")
    found = ht.sweep(PROBLEM, {"gamma": [0.1, 1]}, metrics="regret", out=tmp_path)
    assert found.identical(ht.load(FIXTURES / "sweep-v1.nc"))
