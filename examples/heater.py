"""Close the loop around the `tclab` package's simulated heater, whose equations htjax never sees.

The design is checked on a rough model. Its controller then runs live, and learns the rest.
For the real board, use `tclab.TCLab()`, and wait for each sample with `tclab.clock`.
"""

import jax.numpy as jnp
import numpy as np
import tclab

import htjax as ht

PERIOD, ROOM, PACE = 2.0, 21.0, 150.0  # s, °C, s
COMMAND = ht.signals.Steps([0, 1200, 2400, 3600], [45, 35, 50, 40])


def rough_model(t, temperature, power, p):
    return (ROOM - temperature + p["gain"] * power) / p["lag"]


class Thermostat(ht.AbstractController):
    """The heater's power, in per cent, makes the temperature follow a lag of the command.

    It is proportional action, and θ times the rise that the reference model asks for.
    """

    proportional: float
    parameter_shape = (1,)

    def initial_state(self):
        return ROOM

    def act(self, t, reference, theta, temperature, command):
        phi, error = jnp.atleast_1d(command - ROOM), temperature - reference
        power = jnp.clip(theta @ phi - self.proportional * error, 0, 100)
        feedback = ht.Feedback(phi, error, gradient=phi * error)
        return ht.Action(power, feedback, rate=(command - reference) / PACE)


def design():
    plant = ht.Plant(rough_model, ROOM, parameters={"gain": 1.0, "lag": 100.0})
    effects = ht.Effects(sample_period=PERIOD, delay=10)
    tuner = ht.Modified(ht.HighOrder(gamma=1e-4, beta=0.1, mu=1e-3), ht.Projection(5))
    return ht.Loop(plant, Thermostat(5.0), command=COMMAND, effects=effects), tuner


def run_live(live, seconds=4800):
    """The command, the temperature and θ at each sample."""
    state, rows = live.init(), []
    with tclab.TCLabModel(synced=False) as lab:
        for t in np.arange(0, seconds, live.sample_period):
            lab.update(t)
            temperature, command = lab.T1, float(COMMAND(t))
            state, power = live.step(state, temperature, command)
            lab.Q1(power)
            rows.append((command, temperature, state.theta[0]))
    return np.array(rows)


if __name__ == "__main__":
    ht.configure()
    loop, tuner = design()
    vary = {"gain": ht.Uniform(0.4, 1.2), "lag": ht.Uniform(60, 240)}
    metrics, limits = {"miss": "peak(abs(state - r), 4600, 4800)"}, {"miss": 0.5}
    ts = np.linspace(0, 4800, 241)
    print(ht.compare(ht.Problem(loop, tuner, None, ts, vary=vary, metrics=metrics, limits=limits)))
    for command, temperature, theta in run_live(ht.digital(loop, tuner))[599::600]:
        print(f"asked for {command:.0f} °C, reached {temperature:.1f} °C, with θ = {theta:.2f}")
