"""The state of a discrete tuner or of a digital controller as a JSON file."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from htjax import checks
from htjax.errors import InputError
from htjax.files import write_atomically

FORMAT_VERSION = 1


def save(path: Path, kind: str, state: Any) -> None:
    """Write the state of a tuner of this kind. One that has diverged is refused."""
    fields = {
        name: x if isinstance(x, int) else checks.array(name, x).tolist()
        for name, x in state._asdict().items()
    }
    document = {"format_version": FORMAT_VERSION, "tuner": kind, "state": fields}
    write_atomically(path, json.dumps(document).encode())


def load(path: Path, kind: str, build: Callable[[Any], Any]) -> Any:
    """Read a state. `build` checks its fields, which it gets by name, and makes it of them."""
    try:
        document = json.loads(path.read_bytes())
        if (version := checks.count("format_version", document["format_version"])) > FORMAT_VERSION:
            raise InputError(
                f"it has format version {version}, from a newer htjax. Upgrade to read it"
            )
        if document["tuner"] != kind:
            raise InputError(f"it was saved by {document['tuner']}")
        return build(document["state"])
    except (OSError, ValueError, KeyError, TypeError, RecursionError) as error:
        cause = f"{error} is missing" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise InputError(f"{path} cannot be read as a state of {kind}: {cause}.") from error
