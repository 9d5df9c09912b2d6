import pytest

from htjax import config
from htjax.engine import routes
from htjax.engine.backends.kernel import gpu


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    """Run a GPU's code, with a thread for each draw, on this CPU. It is not yet trusted."""
    choose = routes.choose
    monkeypatch.setattr(routes, "choose", lambda job, _, *rest: choose(job, "gpu", *rest))
    monkeypatch.setattr(routes, "_distrusted", {})
    monkeypatch.setattr(gpu, "_trusted", set())
    monkeypatch.setitem(routes.KERNELS, "cpu", gpu)


@pytest.fixture(params=["lanes", "threads"])
def layout(request, monkeypatch):
    """The kernel, in each of its two forms."""
    monkeypatch.setitem(config._chosen, "engine", "kernel")
    if request.param == "threads":
        request.getfixturevalue("as_on_a_gpu")
    return request.param
