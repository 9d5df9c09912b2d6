"""The JSON file in which a command keeps a study's results, and that says whose they are."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from htjax.cli import printing
from htjax.cli.options import Output
from htjax.files import write_atomically
from htjax.storage.checkpoint import check_same_study


def check_free(output: Output, name: str, settings: Mapping[str, Any]) -> None:
    """Refuse to start a study whose record would replace that of a different one."""
    if output.out is not None and not output.force and (path := output.out / name).exists():
        try:
            stored = dict(json.loads(path.read_bytes())["settings"])
        except (ValueError, KeyError, TypeError):
            stored = {}
        check_same_study(path, stored, json.loads(printing.to_json(settings)))


def write_record(path: Path, tree: Mapping[str, Any], settings: Mapping[str, Any]) -> None:
    """Write a study's results and settings as JSON, as the last of its files."""
    write_atomically(path, printing.to_json({**tree, "settings": settings}).encode())
    printing.wrote(path.parent)
