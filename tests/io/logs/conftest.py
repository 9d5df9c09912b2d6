import warnings
from typing import NamedTuple

import pytest

import htjax as ht


class Found(NamedTuple):
    table: object
    said: str

    @property
    def rows(self):
        return self.table.to_numpy().tolist()


@pytest.fixture
def load(tmp_path):
    """Read a file with this content. Gives the table and the text of the warnings."""

    def from_content(content, columns=("u", "y"), name="log.txt", **options):
        path = tmp_path / name
        if content is not None:
            path.write_bytes(content if isinstance(content, bytes) else content.encode())
        with warnings.catch_warnings(record=True, action="always") as caught:
            table = ht.read_table(path, columns, **options)
        return Found(table, "\n".join(str(x.message) for x in caught))

    return from_content
