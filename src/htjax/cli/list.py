"""`htjax list`."""

from htjax.cli import printing


def command(*, json: bool = False) -> None:
    """List the scenarios.

    Args:
        json: Print JSON instead of a table.
    """
    from htjax.scenarios.catalogue import SCENARIOS

    rows = [{"name": name, "description": entry.description} for name, entry in SCENARIOS.items()]
    if json:
        printing.as_json(rows)
    else:
        printing.table("Scenarios", rows)
