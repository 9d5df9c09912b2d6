"""Unlike designs in one problem."""

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import htjax as ht

TS = np.linspace(0, 6, 31)
PLANT, NOISE = ht.LinearPlant(0.0, 1), ht.signals.Noise(0.01, 0.1)


def loop(controller, **effects):
    return ht.Loop(PLANT, controller, command=1, effects=ht.Effects(noise=NOISE, **effects))


DESIGNS = {
    "gain": ht.Design(loop(ht.LinearController(3))),
    "pi": ht.Design(loop(ht.LinearController(([2, 1], [1, 0])), actuator_lag=0.1)),
    "adaptive": ht.Design(
        loop(ht.DirectMRAC(-2, 2, 1), input_gain=1),
        ht.Gradient(3),
        theta0=[2, -2],
        vary={"input_gain": ht.Uniform(0.5, 1)},
    ),
}
PROBLEM = ht.Problem(
    None,
    DESIGNS,
    None,
    TS,
    draws=200,
    vary={"a": ht.Uniform([[-1]], [[1]]), "actuator_lag": ht.Uniform(0.05, 0.2)},
    metrics={"miss": "abs(final(x1) - 1)", "top": "peak(x1)"},
    limits={"miss": 0.1, "top": 1.3},
)


def by_hand(problem, name):
    fine = problem.replace(ts=np.linspace(TS[0], TS[-1], 10_001))
    x = np.asarray(fine.simulate(name, save="state").state[..., 0])
    return {"miss": abs(x[:, -1] - 1), "top": x.max(1)}


def test_each_design_runs_on_the_same_plants_and_the_same_noise():
    runs = [PROBLEM.simulate(x, save=["state", "measurement"]) for x in DESIGNS]
    noises = [run.measurement - run.state for run in runs]
    assert np.std(noises[0], axis=0).min() > 0.005
    assert_allclose(noises[1:], [noises[0]] * 2, 0, 1e-12)
    drawn = PROBLEM.sample(7, design="adaptive").vary
    for name, own in ("gain", {}), ("pi", {"actuator_lag": drawn["actuator_lag"]}):
        stream = {key: x for key, x in drawn.items() if key.endswith("stream")}
        vary = {"a": drawn["a"], **stream, **own}
        alone = ht.simulate(DESIGNS[name].model, None, None, TS, vary=vary)
        assert_allclose(PROBLEM.simulate(name, index=7).state, alone.state, 1e-9)


@pytest.mark.parametrize("sampling", ["random", "sobol"])
def test_a_designs_own_priors_move_no_other_draw(sampling):
    problem = PROBLEM.replace(sampling=sampling)
    own = {"input_gain": ht.Uniform(0.5, 1), "actuator_lag": ht.Uniform(0.1, 0.4)}
    other = ht.Design(loop(ht.LinearController(1), input_gain=1, actuator_lag=1), vary=own)
    wider = problem.replace(tuners={"other": other, **DESIGNS})
    before, after = (x.sample(design="adaptive").vary for x in (problem, wider))
    added = wider.sample(design="other").vary
    for name in "a", "input_gain":
        assert_array_equal(before[name], after[name])
        assert_array_equal(before[name], added[name])
    assert_allclose(added["actuator_lag"], 2 * before["actuator_lag"])
    assert abs(np.corrcoef(before["a"].ravel(), before["input_gain"])[0, 1]) < 0.2


def test_pairs_have_their_differences_and_their_mended_draws(small_blocks, tmp_path):
    ht.compare(PROBLEM, out=tmp_path)
    result, values = ht.load(tmp_path), {x: by_hand(PROBLEM, x) for x in DESIGNS}
    assert result.pairs == [("pi", "gain"), ("adaptive", "gain"), ("adaptive", "pi")]
    assert "parameter_error" not in result["adaptive"].metrics
    for design, other in [*result.pairs, ("gain", "adaptive")]:
        ours, theirs = values[design], values[other]
        found = result.difference(design, other, "miss")
        wanted = scipy.stats.ttest_rel(ours["miss"], theirs["miss"]).confidence_interval()
        assert_allclose(found.value, np.mean(ours["miss"] - theirs["miss"]), 1e-6)
        assert_allclose(found[1:3], wanted, 0, 0.1 * np.ptp(wanted))
        assert found.low <= wanted.low + 1e-9 < wanted.high - 1e-9 <= found.high
        breaks = [{k: x[k] > high for k, high in PROBLEM.limits.items()} for x in (ours, theirs)]
        for limit in "miss", "top", None:
            a, b = (x[limit] if limit else x["miss"] | x["top"] for x in breaks)
            mended, broken, share = result.changes(design, other, limit)
            assert (mended, broken) == ((b & ~a).sum(), (a & ~b).sum())
            assert share.value == pytest.approx(a.mean() - b.mean())
    assert min(result.changes("pi", "gain")[:2]) > 0


def test_a_lost_draw_is_counted_out_of_a_difference_and_breaks_its_design():
    weak = {"strong": ht.Design(loop(ht.LinearController(20))), "weak": DESIGNS["gain"]}
    problem = ht.Problem(None, weak, None, TS, draws=64, vary={"a": ht.Uniform([[0]], [[10]])})
    result = ht.compare(problem)
    lost = result["weak"].runaway
    assert 0 < lost < 64
    assert result.difference("weak", "strong", "regret").draws == 64 - lost
    assert result.changes("strong", "weak")[:2] == (lost, 0)


def test_sobol_draws_give_a_narrower_interval_that_holds_the_mean():
    plain = {x: ht.Loop(PLANT, ht.LinearController(k), command=1) for x, k in [("a", 1), ("b", 2)]}
    vary = {"b": ht.Uniform([1], [2])}
    problem = ht.Problem(
        None, {k: ht.Design(x) for k, x in plain.items()}, None, [0, 20], vary=vary
    )
    random, sobol = (
        ht.compare(problem.replace(draws=512, sampling=x)).difference("a", "b", "regret")
        for x in ("random", "sobol")
    )
    assert sobol.low < np.log(2) / 4 < sobol.high  # The regret is 1 / (2 k b).
    assert sobol.high - sobol.low < (random.high - random.low) / 10


def test_designs_with_unlike_thetas_are_saved_and_drawn(tmp_path):
    wide = ht.DirectMRAC(-2, 2, 1, features=ht.Polynomial(3))
    designs = {**DESIGNS, "wide": ht.Design(loop(wide), ht.HighOrder(1, 2))}
    problem = PROBLEM.replace(tuners=designs, draws=8)
    assert "Designs in pairs" in ht.compare(problem).report(tmp_path).read_text()
    adaptive = problem.replace(tuners={k: designs[k] for k in ("adaptive", "wide")}, vary={})
    table = ht.compare(adaptive, save="theta", out=tmp_path / "theta").to_xarray()
    assert np.isfinite(table["theta_mean"]).sum("theta_1")[:, 0].to_numpy().tolist() == [2, 6]
    with pytest.raises(ht.InputError, match=r"In the design 'gain': theta cannot be saved"):
        ht.compare(problem, save="theta")


def test_the_studies_of_one_design_keep_its_draws():
    problem = PROBLEM.replace(draws=32)
    miss = {name: by_hand(problem, name)["miss"] for name in DESIGNS}
    swept = ht.sweep(problem, {"gamma": [3]}, tuner="adaptive", against="gain", metrics="miss")
    assert_allclose(swept["miss"], miss["adaptive"].mean(), 1e-6)
    assert_allclose(swept["miss_against"], miss["gain"].mean(), 1e-6)
    assert_allclose(ht.sensitivity(problem, "miss").mean, miss["adaptive"].mean(), 1e-5)
    worst = ht.worst_case(problem, "miss", tuner="gain", draws=32, steps=2)
    assert_allclose(worst.sampled_value, miss["gain"].max(), 1e-6)
    assert list(worst.vary) == ["a"]
    margins = ht.margin(problem.replace(limits={"miss": 0.1}), "delay", (0, 1), tuner="pi")
    assert_array_equal(margins.fails_at_start, miss["pi"] > 0.1)
    tuned = ht.tune(problem.replace(limits={}), "miss", steps=2).problem
    assert list(tuned.tuners) == ["adaptive"]
    assert_array_equal(tuned.sample().vary["input_gain"], problem.sample().vary["input_gain"])


def test_a_changed_design_is_another_study(tmp_path):
    problem = PROBLEM.replace(draws=4)
    ht.compare(problem, out=tmp_path)
    adaptive = DESIGNS["adaptive"]
    for other in (
        ht.Design(adaptive.model, adaptive.tuner, theta0=[1, -2], vary=adaptive.vary),
        ht.Design(adaptive.model, adaptive.tuner, theta0=[2, -2]),
        ht.Design(adaptive.model, None, theta0=[2, -2], vary=adaptive.vary),
    ):
        with pytest.raises(ht.InputError, match="belongs to a different study"):
            ht.compare(problem.replace(tuners=DESIGNS | {"adaptive": other}), out=tmp_path)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"vary": {"delay": ht.Uniform(0, 1)}}, "delay cannot vary, because it is not set"),
        ({"vary": {"mas": ht.Uniform(0, 1)}}, "Unknown number 'mas'"),
        ({"vary": {"actuator_lag": ht.Normal(0, 1)}}, "'pi': actuator_lag must be positive"),
        ({"tuners": DESIGNS | {"bare": ht.Gradient(1)}}, "'bare': model must be a model"),
        ({"limits": {"parameter_error": 1}}, "'gain': The metric parameter_error cannot be"),
        (
            {"tuners": {"pi": ht.Design(DESIGNS["pi"].model, vary={"gamma": ht.Uniform(0, 1)})}},
            "Unknown number 'gamma'",
        ),
    ],
)
def test_a_mistake_is_named_with_its_design(changes, message):
    with pytest.raises(ht.InputError, match=message):
        PROBLEM.replace(**changes)
