"""Fold a study's blocks into one state, saving progress so that it can go on after any stop."""

import contextlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, Protocol, TypeVar

from htjax.progress import track
from htjax.storage import results
from htjax.storage.checkpoint import Checkpoint, claim
from htjax.storage.ownership import Replay
from htjax.studies.dispatch import in_order
from htjax.studies.problem import Problem
from htjax.studies.settings import rules_out

_State = TypeVar("_State")


class Blocks(Protocol[_State]):
    """Work that comes in numbered blocks. A block gives a state and rows of a per-draw table."""

    @property
    def count(self) -> int:
        """The number of blocks."""

    @property
    def equations(self) -> str:
        """A hash of what the blocks compute, which a worker has to agree on."""

    def __call__(self, block: int) -> tuple[_State, str]:
        """Run one block."""

    def weight(self, block: int) -> int:
        """How many draws there are in this block and those before it."""

    def after(self, state: _State) -> tuple["Blocks[_State]", int]:
        """The work that remains, and its first block. The state may come from other blocks."""

    def merge(self, earlier: _State, later: _State) -> _State:
        """The state of two stretches of blocks together."""

    def to_tree(self, state: _State) -> Any:
        """A state as plain values and arrays."""

    def from_tree(self, tree: Any) -> _State:
        """The state that `to_tree` was given."""


def stored(
    compute: Callable[[Checkpoint | None], Any],
    problem: Problem,
    replay: Replay,
    settings: dict[str, Any],
    out: str | Path | None,
    force: bool,
) -> Any:
    """The study's result: computed and saved in `out`, or reopened if it is already there."""
    if out is None:
        return compute(None)

    def agrees(state: dict[str, Any]) -> bool | None:
        return not rules_out(problem, state["settings"]) and replay(state)

    with claim(Path(out), settings, force, agrees) as checkpoint:
        if checkpoint.is_finished:
            return results.load(checkpoint.result)
        result = compute(checkpoint)
        results.save(result, settings, checkpoint.result)
        return result


def fold(
    work: Blocks[_State],
    label: str,
    checkpoint: Checkpoint | None,
    client: Any,
    progress: bool | None,
) -> _State:
    """The merged state of all blocks. They merge in order, so it is the same however they ran."""
    # One tuple, so that an interrupt cannot come between the updates of its parts.
    done: tuple[int, Any, int] = 0, None, 0
    if checkpoint is not None and checkpoint.blocks:
        work, first = work.after(state := work.from_tree(checkpoint.state))
        done = first, state, checkpoint.rows_size
    remaining = range(done[0], work.count)

    def save() -> None:
        if checkpoint is not None and done[0] > remaining.start:
            checkpoint.save(done[0], work.to_tree(done[1]), done[2])

    if checkpoint is not None:  # What follows the last block can fail too.
        checkpoint.on_failure = save
    with (
        track(label, work.weight(work.count - 1), progress) as advance,
        contextlib.closing(in_order(work, remaining, client)) as outcomes,
    ):
        advance(work.weight(remaining.start - 1))
        for block, (state, rows) in zip(remaining, outcomes, strict=True):
            size = checkpoint.write_rows(rows) if checkpoint is not None and rows else 0
            done = block + 1, state if done[1] is None else work.merge(done[1], state), size
            advance(work.weight(block) - work.weight(block - 1))
            if checkpoint is not None and done[0] < work.count and checkpoint.is_due():
                save()
    return done[1]
