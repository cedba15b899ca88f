"""``saved_run`` is real output of ORIGIN 3.2 on a mock field, made by benchmarks/origin_fixture.py."""

import gzip

import pytest


@pytest.fixture
def saved_run(packed_run, tmp_path):
    """A copy that is not gzipped, as ORIGIN wrote it, and that a test may alter."""
    folder = tmp_path / packed_run.name
    folder.mkdir()
    for path in packed_run.iterdir():
        content = gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
        (folder / path.name.removesuffix(".gz")).write_bytes(content)
    return folder
