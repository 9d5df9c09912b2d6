"""Functions of time that know their own jumps. They add, multiply and stack."""

from htjax.signals.base import AbstractSignal, Constant, Function, Stack
from htjax.signals.noise import Noise
from htjax.signals.tables import Sampled, Steps
from htjax.signals.waves import Sinusoid, Square

__all__ = [
    "AbstractSignal",
    "Constant",
    "Function",
    "Noise",
    "Sampled",
    "Sinusoid",
    "Square",
    "Stack",
    "Steps",
]
