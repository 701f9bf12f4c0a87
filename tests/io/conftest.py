import pytest

import mortglm as mg


@pytest.fixture
def read(tmp_path):
    def read(text, name="table.csv", saved_as="utf-8", **options):
        (tmp_path / name).write_bytes(text.encode(saved_as))
        return mg.read_table(tmp_path / name, **options)

    return read
