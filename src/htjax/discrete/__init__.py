"""Tuners that take one sample at a time, for recorded data and live loops."""

from htjax.discrete.base import AbstractTuner
from htjax.discrete.high_order import HighOrder
from htjax.discrete.nlms import NLMS
from htjax.discrete.optimizer import high_order_optimizer
from htjax.discrete.rls import RLS

__all__ = ["NLMS", "RLS", "AbstractTuner", "HighOrder", "high_order_optimizer"]
