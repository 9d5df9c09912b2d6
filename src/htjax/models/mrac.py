"""Model reference adaptive control."""

import jax.numpy as jnp
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.linalg import solve_lyapunov
from htjax.models import dynamical
from htjax.seam import Response
from htjax.shapes import Matrix, Numbers, Parameters, Scalar, StateFunction, Vector
from htjax.signals.base import AbstractSignal, SignalLike, as_signal


class MRAC(dynamical.AbstractDynamical):
    """A plant that an adaptive controller makes follow a reference model.

    ẋ = a_m x + b (u + θ*ᵀφ) + b_command r,   u = -θᵀφ

    ẋ_m = a_m x_m + b_command r,   e = x_m - x,   g = φ eᵀPb,   a_mᵀP + P a_m = -q

    A run can also save `state` (x), `reference` (x_m), `control` (u) and `command` (r).

    Args:
        a_m: The stable reference dynamics, (n, n).
        b: (n,) for one input and θ of shape (N,), or (n, m) for θ of shape (N, m).
        b_command: How the command enters: (n,), or (n, k) for k commands.
        command: r, as a signal or a function of t.
        features: φ, as a `jax.numpy` function (t, x) -> (N,) or a signal. By default x.
        q: A positive definite matrix, or a multiple of the identity. By default 2I.
        x0: The plant's initial state, zero by default. The reference model starts at zero.
    """

    a_m: Matrix
    b: Array
    b_command: Array
    command: AbstractSignal | None
    features: StateFunction | AbstractSignal | None
    q: Matrix
    x0: Vector

    def __init__(
        self,
        a_m: Numbers,
        b: Numbers,
        *,
        b_command: Numbers | None = None,
        command: SignalLike | None = None,
        features: StateFunction | AbstractSignal | None = None,
        q: Numbers | None = None,
        x0: Numbers | None = None,
    ) -> None:
        self.a_m = checks.stable("a_m", a_m)
        n = len(self.a_m)
        if command is not None and b_command is None:
            raise InputError("command needs b_command, the vector through which it enters.")
        self.b = dynamical.input_matrix("b", b, n)
        self.b_command = dynamical.input_matrix(
            "b_command", [0] * n if b_command is None else b_command, n
        )
        self.command = None if command is None else as_signal("command", command)
        self.features = dynamical.state_function(features)
        self.q = dynamical.weight(q, n)
        self.x0 = dynamical.start("x0", x0, n)

    @property
    def p(self) -> Matrix:
        """The solution P of the Lyapunov equation."""
        return solve_lyapunov(self.a_m, self.q)

    def initial_state(self) -> tuple[Vector, Vector]:
        return self.x0, jnp.zeros_like(self.x0)

    def respond(
        self, t: Scalar, state: tuple[Vector, Vector], theta: Parameters, theta_star: Parameters
    ) -> Response:
        x, x_m = state
        r = dynamical.drive("command", self.command, t, self.b_command)
        phi = self.phi(t, x)
        u = -phi @ theta
        e = x_m - x
        return Response(
            self.feedback(phi, e),
            rate=(
                self.a_m @ x + jnp.dot(self.b, u + phi @ theta_star) + jnp.dot(self.b_command, r),
                self.a_m @ x_m + jnp.dot(self.b_command, r),
            ),
            outputs={"state": x, "reference": x_m, "control": u, "command": r},
            storage=e @ self.p @ e,
        )
