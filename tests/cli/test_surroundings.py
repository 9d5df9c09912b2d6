"""The command as a process: its pipes, its console, its workers, its limits and Ctrl-C."""

import os
import signal
import subprocess
import sys
import time

import pytest

import htjax as ht

COMMAND = [sys.executable, "-m", "htjax"]
STUDY = """
[run]
horizon = 10
[model]
type = "regression"
features = [1, {signal}]
[prior]
type = "normal"
mean = [1, 2]
std = 1
[tuners.plain]
type = "gradient"
gamma = 1
[tuners.fast]
type = "high-order"
gamma = 1
beta = 2
"""


def study(tmp_path, signal='{ type = "sinusoid", amplitude = 1, frequency = 1 }'):
    (tmp_path / "study.toml").write_text(STUDY.format(signal=signal))
    return "study.toml"


@pytest.mark.parametrize("line", ["run {} --per-draw", "sweep {} --beta 1,2"])
def test_workers_write_the_files_of_a_local_run(htjax, tmp_path, line):
    line = line.format(study(tmp_path)) + " --draws 64 --json --out"
    assert htjax(line, "far", "--workers", 2).json == htjax(line, "near").json
    tables = sorted((tmp_path / "near").glob("*.csv"))
    assert tables
    assert [(tmp_path / "far" / x.name).read_text() for x in tables] == [
        x.read_text() for x in tables
    ]
    assert repr(ht.load(tmp_path / "far")) == repr(ht.load(tmp_path / "near"))


@pytest.mark.parametrize(
    ("line", "last"),
    [("run study.toml --draws 8", "study.png"), ("fit log.csv --target y --features u", "fit.png")],
)
def test_the_files_are_written_though_nobody_reads_the_output(tmp_path, line, last):
    study(tmp_path)
    (tmp_path / "log.csv").write_text(
        "u,y\n" + "".join(f"{i % 7},{i % 7 * 2}\n" for i in range(50))
    )
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run(
        [*COMMAND, *line.split(), "--out", "a"], stdout=writer, stderr=writer, cwd=tmp_path
    )
    os.close(writer)
    assert done.returncode == 0
    assert (tmp_path / "a" / last).exists()


@pytest.mark.parametrize(("line", "word"), [("list", b"phi = "), ("run --help", b"rate gamma")])
def test_a_console_without_greek_spells_it(line, word):
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([*COMMAND, *line.split()], capture_output=True, env=environment)
    assert (done.returncode, word in done.stdout) == (0, True)


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("run f16 --draws 1e30", "The limit is 1e+11"),
        ("run f16 --draws 5e10 --sampling sobol", "The limit is 1e+10"),
        ("run f16 --horizon 1e9 --solver Tsit5", "more than the limit of 1e+08 steps"),
        ("sweep f16 --horizon 1e9 --solver Tsit5", "more than the limit of 1e+08 steps"),
        ("run exciting --horizon 1e12", "1e+08"),
        ("tune f16 --draws 1e10", "GiB of memory"),
        ("worst-case f16 --draws 1e12", "The limit is 1e+11"),
    ],
)
def test_an_impossible_study_is_refused(htjax, line, message):
    printed = htjax(line)
    assert (printed.code, message in printed.err) == (2, True), printed.err


@pytest.mark.parametrize("kind", ['"square", amplitude', '"noise", std'])
def test_too_many_jumps_are_refused(htjax, tmp_path, kind):
    printed = htjax("run", study(tmp_path, f"{{ type = {kind} = 1, period = 1e-9 }}"))
    assert (printed.code, "1e+08 jumps" in printed.err) == (2, True), printed.err


def test_ctrl_c_leaves_a_kernel_behind_and_the_same_command_goes_on(htjax, tmp_path, small_blocks):
    # The third block enters a kernel that would take minutes.
    code = """if True:
        import pathlib, signal, sys, htjax as ht, htjax.cli.main
        import htjax.studies.execution.work as w, htjax.studies.questions.tallying as b
        signal.signal(signal.SIGINT, signal.default_int_handler)  # A background job ignores it.
        w._CPU_BATCH_BYTES, b._LEAST_SPAN, b._MOST_EXACT_DRAWS = 1, 1, 0
        call, merge = b.Tallying.__call__, b.Tallying.merge

        def slow(plan, block):
            for horizon in (1, 9e7) * (block.start == 128):
                pathlib.Path("entered").touch() if horizon > 1 else None
                noisy = ht.Regression(ht.signals.Noise([1] * 9, 1))
                ht.simulate(noisy, ht.Gradient(1e-6), [1] * 9, [0, horizon], solver="Dopri8")
            return call(plan, block)

        b.Tallying.__call__ = slow
        b.Tallying.merge = lambda *x: (merge(*x), pathlib.Path("merged").touch())[0]
        sys.exit(htjax.cli.main.main(sys.argv[1:]))
    """
    line = f"run {study(tmp_path)} --draws 256 --json"
    with subprocess.Popen([sys.executable, "-c", code, *line.split(), "--out", "a"]) as process:
        try:
            while process.poll() is None and not all(map(os.path.exists, ["entered", "merged"])):
                time.sleep(0.05)
            time.sleep(0.5)
            process.send_signal(signal.SIGINT)
            assert process.wait(30) == 130
        finally:
            process.kill()
    assert (tmp_path / "a/progress.nc").exists()
    assert htjax(line, "--out", "a").json == htjax(line).json
