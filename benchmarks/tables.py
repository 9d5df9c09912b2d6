"""Tables in Markdown."""

import numpy as np


def table(title, rows):
    lines = [list(rows[0]), ["---"] * len(rows[0]), *(row.values() for row in rows)]
    print(
        f"\n### {title}\n",
        *("| " + " | ".join(map(str, line)) + " |" for line in lines),
        sep="\n",
        flush=True,
    )


def report(title, entries, unit="Draws"):
    """The entries' rates, with the first one's as a multiple of each."""
    ours, rows = np.median(entries[0].rates), []
    for x in entries:
        rate = np.median(x.rates)
        details = {
            "Tolerance": (x.tolerance, ".1e"),
            "Error": (x.error, ".1e"),
            "Compile (s)": (x.first_call, ".1f"),
            "MiB": (x.memory, ".0f"),
        }
        rows.append(
            {"Contender": x.name, unit: f"{x.draws:,}", "Per second": f"{rate:,.0f}"}
            | {
                "Range": f"{x.rates.min():,.0f} to {x.rates.max():,.0f}",
                "Ratio": f"{float(f'{ours / rate:.3g}'):,g}",
            }
            | {
                name: "" if np.isnan(value) else format(value, form)
                for name, (value, form) in details.items()
            }
        )
    table(title, rows)
