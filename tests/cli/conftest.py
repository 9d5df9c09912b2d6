import json
from typing import NamedTuple

import pytest

from htjax.cli.main import main


class Printed(NamedTuple):
    code: int
    out: str
    err: str

    @property
    def json(self):
        assert self.code == 0, self.err
        return json.loads(self.out)


@pytest.fixture
def htjax(capsys, monkeypatch, tmp_path):
    """Run the command in this process, in an empty directory."""
    monkeypatch.chdir(tmp_path)

    def run(line, *more):
        code = main([*line.split(), *map(str, more)])
        return Printed(code, *capsys.readouterr())

    return run
