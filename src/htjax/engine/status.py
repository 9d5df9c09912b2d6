"""How a draw ended."""

import enum


class Status(enum.IntEnum):
    """The values of `run.status`.

    From the time that a draw fails, its outputs are infinite if it diverged, and NaN if it ran
    out of steps.
    """

    OK = 0
    DIVERGED = 1
    OUT_OF_STEPS = 2


def explain(draws: int, diverged: int, out_of_steps: int) -> str:
    """A sentence on the failed draws, with the remedies."""
    causes = []
    if diverged:
        causes.append(f"{diverged:,} diverged (the state overflowed or became NaN)")
    if out_of_steps:
        causes.append(
            f"{out_of_steps:,} ran out of steps (if the gains are stiff, use an implicit solver "
            "such as Kvaerno5; otherwise raise max_steps)"
        )
    failed = f"{diverged + out_of_steps:,} of {draws:,} draws failed"
    return f"{failed}: {' and '.join(causes)}." if causes else f"{failed}."
