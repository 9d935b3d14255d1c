import pytest

from tests.origin.catalog.folder import Folder


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "catalog").mkdir()
    with Folder(tmp_path / "catalog", tmp_path / "state") as folder:
        yield folder
