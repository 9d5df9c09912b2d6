import numpy as np
import pytest

from tests.io.logs.writers import mat73

U = np.random.default_rng(0).uniform(1, 2, 40)
ROWS = "".join(f"{t},{u},{2 * u}\n" for t, u in enumerate(U))


@pytest.mark.parametrize(
    ("content", "flags"),
    [
        (f"t,u,y\n{ROWS}" * 2, "--target y --features u --time t --table 2"),
        (f"Clock time u y\n{ROWS}", "--target 3 --features 2 --header 0 --separator ,"),
        (mat73({"a": {"u": U, "y": 2 * U}, "b": {"u": U}}), "--target y --features u --table a"),
    ],
    ids=["segment", "numbers", "struct"],
)
def test_the_flags_of_a_log_go_with_the_others(htjax, tmp_path, content, flags):
    (tmp_path / "log").write_bytes(content if isinstance(content, bytes) else content.encode())
    found = htjax(f"fit log {flags} --tuner rls --json --out here").json
    assert (found["rows"], *found["tuners"]["rls"]["theta"].values()) == pytest.approx((40, 2))
    assert len((tmp_path / "here/predictions.csv").read_text().splitlines()) == 41
    assert htjax(f"fit log {' '.join(flags.split()[:2])} --features q").code == 2
