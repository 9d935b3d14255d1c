import json

import pytest

from cachedaemon.device.store.mount_guard import MountGuard
from cachedaemon.errors import UserError


def test_a_folder_is_not_made_where_its_disk_used_to_be(tmp_path):
    folder = tmp_path / "usb/cache"
    saved = {"format": 1, "root": str(folder), "anchors": {str(folder.parent): 2}}
    (tmp_path / "cache-disk.json").write_text(json.dumps(saved))
    assert "is not mounted" in MountGuard(folder, tmp_path, "cache").trouble()
    assert not folder.exists()


def test_a_newer_record_is_refused(tmp_path):
    (tmp_path / "output-disk.json").write_text('{"format": 2}')
    with pytest.raises(UserError, match="newer release"):
        MountGuard(tmp_path / "out", tmp_path, "output")
