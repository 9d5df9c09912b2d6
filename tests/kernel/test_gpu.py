"""All that can be shown of the GPU's kernel without one, and `pytest -m gpu` for whoever has."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from benchmarks import contenders, registers
from benchmarks.kinked import REAL_PLANT, STIFF
from benchmarks.workloads import F16 as WORKLOAD
from examples.helicopter import helicopter
from htjax.engine import tolerances
from htjax.engine.backends.kernel import building, gpu
from htjax.engine.tracing.graph import operations
from htjax.studies.questions import tallying
from tests.loops import SLOW
from tests.support import F16, F16_GAIN, F16_PRIOR, HIGH_ORDER, TS, f16_error_by_scipy

DRAWS = np.outer([0.3, 2, 1, -0.5, 0.7], F16_GAIN)


def solve(draws=DRAWS, gamma=0.1):
    return ht.simulate(F16, ht.HighOrder(gamma, 1.0), draws, TS, save="error_norm")


def plainly():
    return solve().error_norm


def jitted():
    return jax.jit(lambda draws: solve(draws).error_norm)(DRAWS)


def assert_right(found, atol=1e-6):
    assert_allclose(np.asarray(found)[2], f16_error_by_scipy(F16_GAIN, TS), atol=atol)


def assert_right_gradient():
    ahead, behind = (f16_error_by_scipy(F16_GAIN, TS, 0.1 + h).sum() for h in (1e-6, -1e-6))
    found = jax.grad(lambda gamma: solve(gamma=gamma).error_norm[2].sum())(0.1)
    assert found == pytest.approx((ahead - behind) / 2e-6, rel=1e-4)


def test_the_threads_source_gives_scipys_numbers_on_a_cpu(as_on_a_gpu):
    assert_right(plainly())
    assert_right(jitted())
    assert_right_gradient()
    with jax.enable_x64(False):
        assert_right(plainly(), 2e-4)
    assert len(gpu._trusted) == 4  # The pendulum is one of them.


@pytest.mark.parametrize("architecture", registers.ARCHITECTURES)
@pytest.mark.parametrize(
    ("workload", "is_double"), [(WORKLOAD, False), (REAL_PLANT, True)], ids=["f16", "real"]
)
def test_it_compiles_for_a_gpu(as_on_a_gpu, tmp_path, workload, is_double, architecture):
    with jax.enable_x64(is_double):
        job = registers.job_of(contenders.with_htjax(workload), workload.draws(2))
        binary = registers.compiled_for(job, architecture, tmp_path, use_ptx=False).read_bytes()
    assert binary.startswith(b"\x7fELF")
    assert f"sm_{architecture}".encode() in binary


def test_a_digital_loop_with_its_ring_compiles_for_a_gpu(as_on_a_gpu, tmp_path):
    loop = helicopter(sample_period=0.01, delay=0.02, actuator_rate_limit=1)

    def solve(delays, rtol):
        return ht.simulate(loop, SLOW, None, [0, 1], vary={"delay": delays}, rtol=rtol)

    job = registers.job_of(solve, np.array([0.01, 0.5]))
    assert job.line == 128
    assert b"sm_80" in registers.compiled_for(job, 80, tmp_path, use_ptx=False).read_bytes()


def test_a_stiff_draw_is_finished_by_a_threads_implicit_solver(as_on_a_gpu, tmp_path):
    draws = STIFF.draws(3)
    run = ht.simulate(*STIFF.parts(), draws, STIFF.ts, save="error_norm")
    assert (run.engine, run.stiff.all()) == ("kernel", True)
    assert_allclose(run.error_norm[0], STIFF.by_scipy(draws[0], 1e-10), atol=5e-6)
    job = registers.job_of(contenders.with_htjax(STIFF), draws)
    assert job.stepper.is_implicit
    assert b"sm_80" in registers.compiled_for(job, 80, tmp_path, use_ptx=False).read_bytes()


def test_a_block_is_one_launch_with_no_callback_and_no_loop_that_waits_for_the_host(as_on_a_gpu):
    job = registers.job_of(lambda draws, _: solve(draws), DRAWS)
    operands = [
        jax.ShapeDtypeStruct((9,) * varies + x.shape, x.dtype)
        for x, varies in zip(job.system.operands, job.batched, strict=True)
    ]
    traced = jax.jit(gpu.launch, static_argnums=0).trace(
        job, TS, tolerances.limits(None, None, None), operands
    )
    names = [x.primitive.name for x in operations(traced.jaxpr.eqns)]
    assert names.count("ffi_call") == 1
    assert "while" not in names  # The constants' loops have a fixed length.
    text = traced.lower(lowering_platforms=("cuda",)).as_text()
    assert text.count("custom_call") == 1


@pytest.mark.parametrize("call", [plainly, jitted])
def test_other_numbers_than_the_cpus_give_a_warning_and_xla_takes_over(
    as_on_a_gpu, monkeypatch, call
):
    def wrong(*arguments, launch=gpu.launch):
        *outputs, endings = launch(*arguments)
        return [*(1.01 * x for x in outputs), endings]

    monkeypatch.setattr(gpu, "launch", wrong)
    with pytest.warns(UserWarning, match="XLA takes over.*differ from those on the CPU"):
        assert_right(call())
    assert "differ" in solve().engine_reason


@pytest.mark.parametrize("stage", ["load", "launch"])
def test_a_failed_launch_does_too(as_on_a_gpu, monkeypatch, stage):
    def fail(*_, **__):
        raise RuntimeError("no driver")

    solve()
    if stage == "load":
        monkeypatch.setattr(gpu, "_callable", fail)
    else:
        monkeypatch.setattr(f"{building.warp().jax_kernel.__module__}.invoke", fail)
    with pytest.warns(UserWarning, match=f"(?s)XLA takes over.*{stage}.*no driver"):
        assert_right(solve(np.tile(DRAWS, (300, 1))).error_norm)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_devices_summary_is_the_hosts_and_later_blocks_compile_nothing(
    small_blocks, monkeypatch, compilations, tmp_path, sampling
):
    problem = ht.Problem(
        F16,
        {"a": HIGH_ORDER, "b": ht.HighOrder(0.2, 1)},
        F16_PRIOR,
        TS,
        draws=256,
        sampling=sampling,
    )

    def study(name, seed=0):
        return ht.compare(
            problem.replace(seed=seed), certify=True, per_draw=True, out=tmp_path / name
        )

    wanted = study("host")
    monkeypatch.setattr(tallying, "_is_on_host", lambda: False)
    study("first", seed=1)
    compilations.clear()
    found = study("device")
    assert compilations == []
    for name, x in wanted["a"].to_xarray().items():
        assert_allclose(found["a"].to_xarray()[name], x, rtol=1e-9, err_msg=name)
    assert found["a"].tally.counts == wanted["a"].tally.counts
    assert found["a"]["regret"].max[-1] == found["a"].metrics["regret"].worst_values[0]
    assert (
        found["a"].metrics["regret"].worst_draws == wanted["a"].metrics["regret"].worst_draws
    ).all()


@pytest.mark.gpu
@pytest.mark.filterwarnings("error")
def test_a_real_gpu_gives_scipys_numbers(engine):
    try:
        device = jax.devices("gpu")[0]
    except RuntimeError:
        pytest.skip("JAX finds no GPU")
    with jax.default_device(device):
        run = solve()
        assert (run.engine, run.error_norm.device) == (engine, device)
        assert_right(run.error_norm)
        assert_right(jitted())
        assert_right_gradient()
        with jax.enable_x64(False):
            assert_right(plainly(), 2e-4)
        real = ht.simulate(*REAL_PLANT.parts(), REAL_PLANT.draws(2), REAL_PLANT.ts, rtol=1e-9)
        assert_allclose(
            real.error_norm[0], REAL_PLANT.by_scipy(REAL_PLANT.draws(1)[0], 1e-10), atol=1e-6
        )
        found = ht.monte_carlo(F16, HIGH_ORDER, F16_PRIOR, TS, draws=20_000)
    with jax.default_device(jax.devices("cpu")[0]):
        wanted = ht.monte_carlo(F16, HIGH_ORDER, F16_PRIOR, TS, draws=20_000)
    assert_allclose(found.mean("regret"), wanted.mean("regret"), rtol=1e-5)
    assert_allclose(found.quantile("regret", 0.9), wanted.quantile("regret", 0.9), rtol=0.01)
