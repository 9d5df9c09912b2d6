"""The section on reading logs. Each reading has a process of its own, for its peak of memory."""

import json
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import scipy.io

import htjax as ht
from benchmarks import measure
from benchmarks.tables import table

COLUMNS = ["t", "u", "y"]
#: A header and the form of a row.
TEXTS = {
    "CSV": ("t,u,y\n", "{},{},{}\n"),
    "CSV with a column of words": ("t,u,y,mode\n", "{},{},{},auto\n"),
    "Serial capture": ("", "t:{},u:{},y:{}\n"),
}
READERS = {
    "htjax": lambda path: ht.read_table(path, COLUMNS),
    "csv": lambda path: pd.read_csv(path, usecols=COLUMNS, float_precision="round_trip"),
    "mat": lambda path: pd.DataFrame(
        {x: y[0] for x, y in scipy.io.loadmat(path).items() if x in COLUMNS}
    ),
}
PEERS = {"CSV": "csv", "CSV with a column of words": "csv", ".mat": "mat"}


def logs(options):
    rows = []
    for kind in *TEXTS, ".mat":
        for count in 10 ** np.arange(options.most_draws - 1, options.most_draws + 1):
            with tempfile.TemporaryDirectory() as folder:
                _write(path := Path(folder, "log.mat" if kind == ".mat" else "log"), kind, count)
                readers = ["htjax", *filter(None, [PEERS.get(kind)])]
                found = [measure.probe(x, path, module=__name__) for x in readers]
            assert len({x["sum"] for x in found}) == 1
            rows.append(
                {"File": kind, "Rows": f"{count:,}"}
                | {
                    key: ", ".join(f"{x[key]:{form}}" for x in found)
                    for key, form in (("Seconds", ".2f"), ("MiB", ".0f"))
                }
                | {
                    "Ratio of times": "".join(
                        f"{found[0]['Seconds'] / x['Seconds']:.1f}" for x in found[1:]
                    )
                }
            )
    table("Reading three columns. Pairs give htjax, and then pandas or SciPy.", rows)


def _write(path, kind, count):
    u = np.random.default_rng(0).normal(size=count).round(4)
    columns = np.arange(count) / 1000, u, 2 * u
    if kind == ".mat":
        scipy.io.savemat(path, dict(zip(COLUMNS, columns, strict=True)))
        return
    header, row = TEXTS[kind]
    with path.open("w") as file:
        file.write(header)
        file.writelines(map(row.format, *(x.tolist() for x in columns)))


if __name__ == "__main__":
    warnings.simplefilter("error", UserWarning)
    read, kept, _ = READERS[sys.argv[1]], [], ht.read_table

    def call():
        kept.append(measure.seconds(lambda: kept.append(read(sys.argv[2]))))

    memory = measure.peak_memory(call, interval=0.01)
    print(
        json.dumps(
            {"Seconds": kept[1], "MiB": memory, "sum": sum(kept[0][x].sum() for x in COLUMNS)}
        )
    )
