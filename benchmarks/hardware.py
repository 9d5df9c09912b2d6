"""The section on a controller without its plant: its step in Python, and its size as C."""

import functools
import shutil
import subprocess
import tempfile
from pathlib import Path

import jax
import numpy as np

import htjax as ht
from benchmarks.measure import Entry, race
from benchmarks.tables import table
from examples.helicopter import helicopter

PERIOD, GAMMA, BETA, MU, SAMPLES = 0.01, np.array([600, 600, 0.8]), 20.0, 1.0, 2000
CORTEX_M4 = "-mcpu=cortex-m4", "-mthumb", "-mfpu=fpv4-sp-d16", "-mfloat-abi=hard"


def gradient(state, q, c):
    theta, q_ref = state
    phi = np.array([q, c, -np.tanh(360 * q / np.pi)])
    theta_next = theta + PERIOD * (q - q_ref) * GAMMA * phi
    return (theta_next, q_ref + PERIOD * 4 * (c - q_ref)), theta @ phi


def high_order(state, q, c):
    theta, vartheta, q_ref = state
    phi = np.array([q, c, -np.tanh(360 * q / np.pi)])
    theta_next = theta - PERIOD * BETA * (1 + MU * (phi @ phi)) * (theta - vartheta)
    vartheta_next = vartheta + PERIOD * (q - q_ref) * GAMMA * phi
    return (theta_next, vartheta_next, q_ref + PERIOD * 4 * (c - q_ref)), theta @ phi


LAWS = {
    "Gradient": (ht.Gradient(GAMMA), gradient, (np.zeros(3), 0.0)),
    "HighOrder": (ht.HighOrder(GAMMA, BETA, MU), high_order, (np.zeros(3), np.zeros(3), 0.0)),
}


def hardware(options):
    loop = helicopter(sample_period=PERIOD, delay=0.02)
    rows = [{"Tuner": name} | _speed(loop, *law, options.rounds) for name, law in LAWS.items()]
    table("One step of the helicopter's controller in Python", rows)
    if shutil.which("arm-none-eabi-gcc"):
        rows = [
            {"Tuner": name, "Numbers": kind} | _size(loop, law[0], kind)
            for name, law in LAWS.items()
            for kind in ("float32", "float64")
        ]
        table("Its C on a Cortex-M4, in bytes", rows)


def _speed(loop, tuner, plain, first, rounds):
    run = ht.simulate(loop, tuner, None, PERIOD * np.arange(SAMPLES), save=["state", "command"])
    inputs = list(zip(run.state.tolist(), run.command.tolist(), strict=True))

    def last_control(step, state):
        for q, c in inputs:
            state, control = step(state, q, c)
        return control

    live = ht.digital(loop, tuner)
    calls = [
        functools.partial(last_control, *x) for x in ((live.step, live.init()), (plain, first))
    ]
    ours, theirs = race([Entry("", call, SAMPLES) for call in calls], 3 * rounds)
    ratios = np.divide(ours.seconds, theirs.seconds)
    return {
        "µs: htjax, NumPy": ", ".join(f"{1e6 / np.median(x.rates):.1f}" for x in (ours, theirs)),
        "Ratio of times": f"{np.median(ratios):.2f}",
        "Range": f"{ratios.min():.2f} to {ratios.max():.2f}",
        "Difference": f"{abs(ours.call() - theirs.call()):.0e}",
    }


def _size(loop, tuner, kind):
    def tool(name, *words):
        command = f"arm-none-eabi-{name}", *words
        return subprocess.run(command, cwd=folder, check=True, capture_output=True).stdout.split()

    with tempfile.TemporaryDirectory() as folder, jax.enable_x64(kind == "float64"):
        ht.digital(loop, tuner).write_c(folder)
        Path(folder, "state.c").write_text('#include "controller.h"\ncontroller_state state;\n')
        tool("gcc", *CORTEX_M4, "-std=c99", "-Os", "-fstack-usage", "-c", "controller.c", "state.c")
        link = "-nostartfiles", "--specs=nano.specs", "-Wl,--entry=controller_step", "-o", "linked"
        tool("gcc", *CORTEX_M4, *link, "controller.o", "-lm")
        files = "controller.o", "linked", "state.o"
        frames = Path(folder, "controller.su").read_text().splitlines()
        own, linked, state = (int(tool("size", name)[9]) for name in files)
    stack = sum(int(line.split()[1]) for line in frames if "_init" not in line)
    return {"Code": own, "With libraries": linked, "State": state, "Own stack": stack}
