import importlib.resources

import numpy as np
import pytest
from numpy.testing import assert_allclose

import htjax as ht
from htjax.expressions import Expression
from htjax.studies.execution.settings import record
from tests.support import F16, F16_GAIN, TS

TEMPLATE = importlib.resources.files("htjax.io").joinpath("template.toml").read_text()
F16_FILE = """
[model]
type = "mrac"
features = ["x1", "2*x2 - x2^1", "max(x3, x3)"]
[model.command]
type = "sum"
terms = [
    { type = "steps", times = [5], values = [0.5] },
    { type = "product", terms = [0.5, { type = "steps", times = [5], values = [1] }] },
]
[model.plant]
a = [[-0.6398, 0.9378], [-1.5679, -0.8791]]
b = [-0.0777, -6.5121]
output = [0, 1]
integral = true
gain = [0.1965, -0.3835, -1]
[prior]
type = "scaled"
vector = [0.1965, -0.3835, -1]
factor = { type = "uniform", low = -0.5, high = 2 }
[tuners.mine]
type = "high-order"
gamma = 0.1
beta = 1
modifications = [{ type = "projection", radius = 9 }]
[vary]
x0 = { type = "normal", mean = [0, 0, 0], std = 0 }
[run]
time_points = 51
"""


@pytest.fixture
def read(tmp_path):
    def from_content(content):
        (tmp_path / "s.toml").write_bytes(
            content if isinstance(content, bytes) else content.encode()
        )
        return ht.read_study(tmp_path / "s.toml")

    return from_content


def test_a_file_describes_the_same_problem_as_python(read):
    problem = read(F16_FILE)
    run = ht.simulate(
        problem.model, problem.tuner(), F16_GAIN, TS, vary=problem.sample(0).vary, save="regret"
    )
    assert run.regret[-1] == pytest.approx(5.536119, rel=1e-6)
    assert_allclose(problem.model.a_m, F16.a_m)
    assert_allclose(problem.ts, TS)


def test_every_commented_line_of_the_template_works(read):
    lines = [
        x.removeprefix("# ") if x[2:].startswith(("[", "noise", "dist", "actu", "modi")) else x
        for x in TEMPLATE.splitlines()
    ]
    problem = read("\n".join(lines))
    assert problem.model.caveats() + problem.tuner().caveats() == [
        "noise",
        "disturbance",
        "actuator_limit",
        "actuator_lag",
        "projection",
    ]


@pytest.mark.parametrize(
    "encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252", "cp1251", "cp932"]
)
def test_a_file_saved_on_windows_reads_like_a_clean_one(read, encoding):
    saved = (
        ("# 25 °C, Größe, Привет, 表\n" + TEMPLATE).replace("\n", "\r\n").encode(encoding, "ignore")
    )
    assert record(read(saved), {}) == record(read(TEMPLATE), {})


def test_a_name_that_a_code_page_breaks_asks_for_utf_8(read):
    # In this code page, the character's second byte is a backslash.
    with pytest.raises(ht.InputError, match="Save it as UTF-8"):
        read(f'name = "表 1"\n{TEMPLATE}'.encode("cp932"))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("beta = 1", "betta = 1", "tuners.high-order: Unknown key 'betta'. Did you mean 'beta'"),
        ("beta = 1", "", "tuners.high-order: the key 'beta' is missing"),
        ("beta = 1", "beta = true", "tuners.high-order.beta: expected a number"),
        ("beta = 1", 'beta = "1,5"', "without quotes"),
        ("beta = 1", "beta = -1", "tuners.high-order: beta must be positive"),
        ("beta = 1", "beta = ", r"not valid TOML.*line \d+"),
        ("[tuners.gradient]", "[tuners.gradeint]", "Did you mean 'gradient'"),
        ("[run]", "[runs]", "Did you mean 'run'"),
        ("[model.plant]", "[model.plnt]", "Did you mean 'plant'"),
        ("b = [0, 1]", "b = [0, 1, 2]", r"model.plant: b has shape \(3,\)"),
        ('"x2",', '"x3",', r"model.features\[1\]: Unknown variable 'x3'"),
        ('"x2",', "", r"prior of theta_star has shape \(3,\), but this problem needs \(2,\)"),
        (
            '{ type = "square", amplitude = 1, period = 20 }',
            '"step(t - 5)"',
            "model.command: .*Use a comparison",
        ),
        ("horizon = 50", "horizon = 50\ntime_points = 1e9", "run: time_points .* limit is 100,000"),
        ("draws = 4096", "draws = 0.5", "draws must be a whole number"),
        ("seed = 0", "seed = " + "[" * 500 + "]" * 500, "nested more than 12"),
        ("seed = 0", "#" * 2**20, "limit of 1 MiB"),
    ],
    ids=lambda text: text[:20],
)
def test_a_mistake_names_the_file_the_key_and_the_remedy(read, old, new, message):
    assert old in TEMPLATE
    with pytest.raises(ht.InputError, match=rf"s\.toml.*{message}"):
        read(TEMPLATE.replace(old, new))


@pytest.mark.parametrize(
    ("text", "wanted"),
    [
        ("1 + 3*sin(t)", 1 + 3 * np.sin(0.5)),
        ("abs(x1)*x2", 6),
        ("2*x1^3 + 1", -15),
        ("-x2^2", -9),
        ("(t > 0.5) + 2*(t >= 0.5) - (x1 < x2) + sign(x1)", 0),
        ("where(-3 < x1 <= 0 and not x2 == 4, 5, 6) + where(t > 1 or 1 > 2, 10, 20)", 25),
        ("where(x1 + 2, 1, 2) + (2 > 1) + (1 > 2 or 3 != 3)", 3),
        ("2^x2^0.5", 2 ** (3**0.5)),
        (" 1/2*cos(2*pi*t)\n + min(x1, 1e-3)", -2.5),
    ],
)
def test_an_expression_has_its_mathematical_value(text, wanted):
    for x in text, str(Expression(text, states=2)):
        assert float(Expression(x, states=2)(0.5, np.array([-2.0, 3]))) == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("open('f')", "Unknown function 'open'"),
        ("t.real", "not allowed"),
        ("[t][0]", "not allowed"),
        ("lambda: 1", "not allowed"),
        ("sine(t)", "Did you mean 'sin'"),
        ("sin(t, 2)", "takes 1 argument"),
        ("3t", "not a formula"),
        ("t # + 1", "not a formula"),
        ("2 if t > 5 else 0", "formulas lack"),
        ("t is 5", "not allowed"),
        ("where(t > 5, 2)", "takes 3 arguments"),
        ("t % 2", "formulas lack"),
        ("9^9^9^9", "not a finite number"),
        ("t + 1/0", "not a finite number"),
        ("-" * 900 + "t", "deep|nesting"),
        ("(" * 400 + "t" + ")" * 400, "nesting"),
        ("t+" * 600 + "t", "limit is 1,000"),
    ],
    ids=lambda text: text[:20],
)
def test_anything_else_is_refused(text, message):
    with pytest.raises(ht.InputError, match=message):
        Expression(text)
