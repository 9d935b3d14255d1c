import errno
import os

import pytest

from cachedaemon.device.files.fitting import check_target
from cachedaemon.device.store.space import DoesNotFit


def test_a_disk_that_stops_at_4_gib_refuses_a_longer_file(tmp_path, monkeypatch):
    seek = os.lseek

    def as_on_fat32(file, position, how):
        if position >= 1 << 32:
            raise OSError(errno.EINVAL, "Invalid argument")
        return seek(file, position, how)

    monkeypatch.setattr(os, "lseek", as_on_fat32)
    assert check_target(tmp_path, "new/film", (1 << 32) - 1) == tmp_path
    with pytest.raises(DoesNotFit, match="takes no file of"):
        check_target(tmp_path, "new/film", 1 << 32)
    assert not list(tmp_path.iterdir())
