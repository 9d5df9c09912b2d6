"""Integrate a hybrid system over a batch of draws, with derivatives.

A caller describes one draw as a `System`, says in a `Job` what varies and what to save, and calls
`integrate`. Nothing here knows of plants, controllers or tuners. Besides these names, other
packages use only the modules `status` and `tolerances`.
"""

from htjax.ode.intervals import Over, nodes
from htjax.ode.primitive import integrate
from htjax.ode.reductions import LASTING_GROWTH, TOTAL_GROWTH, Reduction, Saving, of_saved
from htjax.ode.routes import UNKNOWN, Route
from htjax.ode.sliding import with_switches_held
from htjax.ode.solver.job import Job
from htjax.ode.solver.sampling import sample_time
from htjax.ode.solver.steppers import resolve_solver, stepper
from htjax.ode.system import Equations, Event, Firing, Role, System, Trigger

__all__ = [
    "LASTING_GROWTH",
    "TOTAL_GROWTH",
    "UNKNOWN",
    "Equations",
    "Event",
    "Firing",
    "Job",
    "Over",
    "Reduction",
    "Role",
    "Route",
    "Saving",
    "System",
    "Trigger",
    "integrate",
    "nodes",
    "of_saved",
    "resolve_solver",
    "sample_time",
    "stepper",
    "with_switches_held",
]
