import gc
import os

# XLA compiles hundreds of programs here and runs each for an instant, so it optimises little.
# With XLA_FLAGS set, even to nothing, it has the settings that users get.
os.environ.setdefault("XLA_FLAGS", "--xla_backend_optimization_level=0")
os.environ["JAX_NUM_CPU_DEVICES"] = "2"
os.environ["MPLBACKEND"] = "agg"

import jax
import pytest

import htjax as ht
from benchmarks.gpu import stand_in
from htjax import config
from htjax.studies.questions import replay

if "optimization_level=0" in os.environ["XLA_FLAGS"] and jax.__version_info__ < (0, 11):
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
ht.configure(cache=False)
jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.fixture(scope="session", autouse=True)
def _private_compilation_cache(tmp_path_factory):
    """One cache for this run's processes, so that none reads or fills the user's."""
    base = tmp_path_factory.getbasetemp()
    cache = (base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "compiled"
    os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    ht.configure(cache=cache)


@pytest.fixture(scope="module", autouse=True)
def _quick_collections():
    """JAX's caches keep millions of objects, which Python would search again and again."""
    gc.freeze()


@pytest.fixture(autouse=True)
def _one_device(monkeypatch):
    """The second device is for the test of devices. Elsewhere it would double the compilation."""
    monkeypatch.setattr(
        "htjax.studies.execution.dispatch.local_devices", lambda: jax.local_devices()[:1]
    )


@pytest.fixture(autouse=True)
def _default_engine(monkeypatch):
    """A command that chooses another leaves no trace."""
    monkeypatch.setitem(config._chosen, "engine", os.environ.get("HTJAX_TEST_ENGINE", "auto"))


@pytest.fixture(params=["kernel", "xla"])
def engine(request, monkeypatch, _default_engine):
    """Each engine in turn, for single draws too."""
    monkeypatch.setitem(config._chosen, "engine", request.param)
    return request.param


@pytest.fixture
def as_on_a_gpu():
    """Run a GPU's code on this CPU, through a stand-in for the CUDA driver, which this gives."""
    pytest.importorskip("cuda.bindings")
    if reason := stand_in.obstacle():
        pytest.skip(reason)
    with stand_in.in_place_of_a_gpu(f"{os.environ['JAX_COMPILATION_CACHE_DIR']}-host") as driver:
        yield driver


@pytest.fixture(params=["lanes", "threads"])
def layout(request, monkeypatch):
    """The kernel, in each of its two forms."""
    monkeypatch.setitem(config._chosen, "engine", "kernel")
    if request.param == "threads":
        request.getfixturevalue("as_on_a_gpu")
    return request.param


@pytest.fixture
def compilations():
    """A list that gains an entry each time that XLA is asked for an executable."""
    events = []

    def listen(event, duration, **_):
        if event.endswith("backend_compile_duration"):
            events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def regret_confirms(monkeypatch):
    """Let the regret alone confirm a stored study, whose other metrics are of the save times."""
    of_witness = replay.of_witness

    def of_regret(problem, design, measure, *rest):
        return of_witness(problem, design, measure, *rest) if measure.name == "regret" else None

    monkeypatch.setattr(replay, "of_witness", of_regret)


@pytest.fixture
def small_blocks(monkeypatch):
    """Treat a few hundred draws as a large study: several blocks, and histograms."""
    monkeypatch.setattr("htjax.studies.execution.work._CPU_BATCH_BYTES", 1)
    monkeypatch.setattr("htjax.studies.questions.tallying._LEAST_SPAN", 1)
    monkeypatch.setattr("htjax.studies.questions.tallying._MOST_EXACT_DRAWS", 0)
