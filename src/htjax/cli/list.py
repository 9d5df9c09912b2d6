"""`htjax list`."""

from htjax.cli import printing
from htjax.scenarios.catalogue import SCENARIOS


def command(*, json: bool = False) -> None:
    """List the scenarios.

    Args:
        json: Print JSON instead of a table.
    """
    rows = [{"name": name, "description": entry.description} for name, entry in SCENARIOS.items()]
    if json:
        printing.as_json(rows)
    else:
        printing.table("Scenarios", rows)
