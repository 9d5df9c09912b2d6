"""Every route through the engine gives one answer. CONTRIBUTING.md says how to search longer."""

import contextlib
import dataclasses
import os
from unittest import mock

import hypothesis
import jax
import numpy as np
import pytest
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import htjax as ht
from htjax.engine import batch, superposition, threads, tracing
from tests.differential.cases import DRAWS, TS, cases

EXAMPLES = int(os.environ.get("HTJAX_EXAMPLES", 0))
SAVE = "theta", "regret"
#: The solver's tolerance and the difference allowed, for smooth loops and for those with kinks.
#: A step's error estimate misses most of the error at a kink, as docs/limits.md says.
RTOL, ALLOWED = {False: 1e-9, True: 1e-12}, {False: 2e-7, True: 2e-6}
pytestmark = pytest.mark.filterwarnings("ignore::htjax.errors.ProofWarning")


def run(case, draws, unit=1.0, tick=1.0, start=0.0, **options):
    """The outputs, back in the plain units."""
    parts, options = case.parts(unit, tick, start), {"rtol": RTOL[case.has_kinks]} | options
    found = ht.simulate(*parts, unit * draws, start + tick * TS, save=SAVE, **options)
    return {"theta": found.theta / unit, "regret": found.regret / unit**2 / tick}


def assert_same(route, found, wanted, tolerance):
    """Each draw's output agrees, as a share of its own largest value."""
    for name, x in wanted.items():
        x = np.asarray(x)
        size = np.abs(x).max(axis=(-1, -2) if name == "theta" else -1, keepdims=True) + 1e-30
        assert np.isfinite(x).all(), route
        assert_allclose(found[name] / size, x / size, 0, tolerance, err_msg=f"{route}: {name}")


def without_superposition():
    return mock.patch.object(superposition, "combine", return_value=None)


@contextlib.contextmanager
def without_striding():
    def trace(*arguments, trace=tracing.trace):
        system, captured = trace(*arguments)
        return dataclasses.replace(
            system, may_stride=False
        ) if system.may_stride else system, captured

    with without_superposition(), mock.patch.object(tracing, "trace", trace):
        yield


@contextlib.contextmanager
def without_sorting():
    unsorted = mock.patch.object(batch, "like_with_like", lambda x, xp: xp.arange(len(x[0])))
    with without_superposition(), unsorted:
        yield


def check_layouts(case, draws, together):
    for shortcut in without_superposition, without_striding, without_sorting:
        with shortcut():
            assert_same(shortcut.__name__, run(case, draws), together, ALLOWED[case.has_kinks])
    if case.model != "regression":  # With its start varying, the draws share no state.
        vary = {"x0": np.tile(case.numbers["x0"], (DRAWS, 1))}
        assert_same("unshared", run(case, draws, vary=vary), together, ALLOWED[case.has_kinks])
    assert_same(
        "jit", jax.jit(lambda draws: run(case, draws))(draws), together, ALLOWED[case.has_kinks]
    )
    with jax.enable_x64(False):
        single = jax.device_get(run(case, draws[0], rtol=None))
    assert_same("float32", single, run(case, draws[0]), 1e-2)


def check_numbers(case, unit, tick):
    draws = case.numbers["draws"]
    together = run(case, draws)
    for i in 0, np.argmin(np.abs(draws).max(1)):
        alone = run(case, draws[i])
        assert_same(
            "batch", {name: x[i] for name, x in together.items()}, alone, ALLOWED[case.has_kinks]
        )
    assert_same("SciPy", run(case, draws[0]), case.by_scipy(draws[0]), ALLOWED[case.has_kinks])
    assert_same("rescaled", run(case, draws, unit, tick), together, ALLOWED[case.has_kinks])
    if "noise" not in case.effects:  # Other times have other noise.
        # There, the times themselves are rounded by 1e-7.
        assert_same("shifted", run(case, draws, start=1.7e9), together, 1e-4)
    return together


def check_gradient(case):
    def regret(shift):
        vary = {"gamma": (1 + shift[0]) * case.numbers["gamma"] * np.ones(2)}
        draws = (1 + shift[1]) * case.numbers["draws"][:2]
        return run(case, draws, vary=vary, rtol=1e-12)["regret"][0, -1]

    value, found = jax.value_and_grad(regret)(np.zeros(2))
    wanted = [(regret(h) - regret(-h)) / 2e-4 for h in 1e-4 * np.eye(2)]
    assert_allclose(found, wanted, rtol=1e-4, atol=1e-4 * value)


@pytest.mark.parametrize("model", ["regression", "mrac", "identification"])
@hypothesis.settings(
    max_examples=EXAMPLES or 2,
    derandomize=not EXAMPLES,
    deadline=None,
    database=None,
    phases=[hypothesis.Phase.generate],  # Each step of shrinking would compile ten kernels.
    suppress_health_check=list(hypothesis.HealthCheck),
)
@hypothesis.given(data=st.data())
def test_every_route_gives_the_same_answer(model, data):
    case = data.draw(cases(model))
    check_layouts(case, case.numbers["draws"], check_numbers(case, 1e-10, 1.0))
    check_gradient(case)
    # New numbers compile nothing.
    for offset, (unit, tick) in enumerate([(1e10, 1e-6), (1e-5, 1e4), (3.0, 60.0)], 1):
        hypothesis.note(f"With the seed {offset} higher")
        check_numbers(dataclasses.replace(case, seed=case.seed + offset), unit, tick)
    if EXAMPLES:  # A long search would run out of the memory maps that kernels take.
        jax.clear_caches()
        threads._compile.cache_clear()
