"""A discrete tuner's state as a JSON file."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax.numpy as jnp
import numpy as np

from htjax import checks
from htjax.errors import InputError
from htjax.files import write_atomically

FORMAT_VERSION = 1


def save(path: Path, kind: str, state: Any) -> None:
    """Write the state of a tuner of this kind. One that has diverged is refused."""
    fields = {name: checks.array(name, x).tolist() for name, x in state._asdict().items()}
    document = {"format_version": FORMAT_VERSION, "tuner": kind, "state": fields}
    write_atomically(path, json.dumps(document).encode())


def load(path: Path, kind: str, init: Callable[[Any], Any]) -> Any:
    """Read a state, and check it against what `init` gives."""
    try:
        document = json.loads(path.read_bytes())
        if (version := document["format_version"]) > FORMAT_VERSION:
            raise InputError(
                f"it has format version {version}, from a newer htjax. Upgrade to read it"
            )
        if document["tuner"] != kind:
            raise InputError(f"it was saved by {document['tuner']}")
        fields, like = document["state"], init(document["state"]["theta"])
        return type(like)(
            *(
                jnp.asarray(checks.shaped(name, fields[name], np.shape(x), "to match theta"))
                for name, x in like._asdict().items()
            )
        )
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} cannot be read as a state of {kind}: {cause}.") from error
