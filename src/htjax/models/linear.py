"""A linear plant, from matrices or from a system of python-control or SciPy."""

import types
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array

from htjax import checks
from htjax.errors import InputError
from htjax.models import dynamical
from htjax.models.plant import AbstractPlant
from htjax.shapes import Matrix, Numbers, Scalar, Vector


class LinearPlant(AbstractPlant):
    """ẋ = a x + b u,   y = c x.

    Args:
        a: The matrix (n, n). Or a continuous-time system of python-control or SciPy, in state space
            or as a transfer function, which also gives `b`, `c` and any feedthrough `d`.
        b: (n,) for one input, or (n, m).
        c: (n,) for a y that is one number, or (p, n). By default y is x.
        x0: The first state, zero by default.
    """

    a: Matrix
    b: Array
    c: Array | None
    d: Matrix | None
    x0: Vector

    def __init__(
        self,
        a: Any,
        b: Numbers | None = None,
        c: Numbers | None = None,
        *,
        x0: Numbers | None = None,
    ) -> None:
        d = None
        if (system := _state_space(a)) is not None:
            if b is not None or c is not None:
                raise InputError("A system has its own b and c. Leave them out.")
            a, b, c, d = system
        elif b is None:
            raise InputError("Give the matrices a and b, or a system such as control.tf(...).")
        self.a = checks.square("a", a)
        n = len(self.a)
        self.b = dynamical.input_matrix("b", b, n)
        self.c = None
        if c is not None:
            rows = checks.array("c", c, (0, 1, 2))
            rows = rows if rows.ndim else rows.reshape(1)
            self.c = checks.shaped("c", rows, (*rows.shape[:-1], n), "a column for each state")
        self.d = checks.array("d", d) if np.any(d) else None
        self.x0 = dynamical.start("x0", x0, n)

    def _rate(self, t: Scalar, x: Vector, u: Array) -> Vector:
        return self.a @ x + jnp.dot(self.b, self._fitted(u))

    def _output(self, t: Scalar, x: Vector, u: Array | None) -> Array:
        y = x if self.c is None else self.c @ x
        return y if u is None or self.d is None else y + self.d @ self._fitted(u)

    def _feeds_through(self) -> bool:
        return self.d is not None

    def _fitted(self, u: Any) -> Array:
        if u.shape != (inputs := self.b.shape[1:]) and not u.size == self.b[0].size == 1:
            raise InputError(
                f"The controller's control has shape {u.shape}, but the plant's b has shape "
                f"{self.b.shape}. It takes {f'{inputs[0]} inputs' if inputs else 'one number'}."
            )
        return u.reshape(inputs)


def from_ratio(numerator: Numbers, denominator: Numbers) -> LinearPlant:
    """The plant with this transfer function."""
    top, bottom = (
        checks.array(name, x, (0, 1)).reshape(-1)
        for name, x in [("numerator", numerator), ("denominator", denominator)]
    )
    if not top.any() or not bottom[:-1].any():
        raise InputError("The numerator must not be zero, and the denominator needs a power of s.")
    matrices = dict(zip("ABCD", _realised(top, bottom), strict=True))
    return LinearPlant(types.SimpleNamespace(dt=None, **matrices))


def _state_space(system: Any) -> tuple[Any, ...] | None:
    """A, B, C and D, or `None` if this is no system."""
    if not hasattr(system, "dt"):
        return None
    if system.dt:
        raise InputError(
            f"The plant is in discrete time (dt = {system.dt}). Give the continuous one, and "
            "sample it with Effects(sample_period=...)."
        )
    if all(hasattr(system, name) for name in "ABCD"):
        found = system.A, system.B, system.C, system.D
    elif hasattr(system, "to_zpk"):  # SciPy's has one input, and one denominator for all outputs.
        ratio = system.to_tf()
        found = _realised(ratio.num, ratio.den)
    elif hasattr(system, "num"):
        found = _joined(
            [list(map(_realised, *row)) for row in zip(system.num, system.den, strict=True)]
        )
    else:
        raise InputError(
            f"A {type(system).__name__} is neither state space nor a transfer function."
        )
    if not np.size(found[0]):
        raise InputError("The plant has no state. For a mere gain, use Regression.")
    return found


def _realised(numerator: Any, denominator: Any) -> tuple[Any, ...]:
    """The controllable form. The numerator may have a row for each output."""
    top = np.atleast_2d(checks.array("the numerator", numerator))
    bottom = np.trim_zeros(checks.array("the denominator", denominator), "f")
    top, n = top[:, top.any(0).argmax() :] / bottom[0], len(bottom) - 1
    if top.shape[1] > n + 1:
        raise InputError(
            f"The plant's numerator has degree {top.shape[1] - 1}, above its denominator's {n}. "
            "No ODE has such a transfer function."
        )
    top, tail = np.pad(top, [(0, 0), (n + 1 - top.shape[1], 0)]), bottom[1:] / bottom[0]
    a = np.eye(n, k=-1) - np.eye(n, 1) * tail
    return a, np.eye(n, 1), top[:, 1:] - top[:, :1] * tail, top[:, :1]


def _joined(entries: list[list[tuple[Any, ...]]]) -> tuple[Any, ...]:
    """One system from that of each output and input."""
    if len(entries) == len(entries[0]) == 1:
        return entries[0][0]
    a = scipy.linalg.block_diag(*(x[0] for row in entries for x in row))
    b = np.vstack([scipy.linalg.block_diag(*(x[1] for x in row)) for row in entries])
    c = scipy.linalg.block_diag(*(np.hstack([x[2] for x in row]) for row in entries))
    d = np.block([[x[3] for x in row] for row in entries])
    # The entries repeat the poles that they share. No controller could hold an unstable copy.
    a, (units, _) = scipy.linalg.matrix_balance(a, permute=False, separate=True)
    b, c = b / units[:, None], c * units
    for _ in "reachable", "observable":
        basis = _reachable(a, b)
        a, b, c = (basis.T @ a @ basis).T, (c @ basis).T, (basis.T @ b).T
    return a, b, c, d


def _reachable(a: Any, b: Any) -> Any:
    """Orthonormal columns that span b, a b, a² b and so on."""
    basis, pending = np.zeros((len(a), 0)), [(x, np.linalg.norm(x)) for x in b.T]
    while pending:
        x, size = pending.pop(0)
        for _ in range(2):
            x = x - basis @ (basis.T @ x)
        if (length := np.linalg.norm(x)) > 1e-11 * size:
            basis = np.column_stack([basis, x / length])
            pending.append((a @ basis[:, -1], np.linalg.norm(a)))
    return basis
