import hashlib
import threading
from contextlib import closing

from sqlite_utils import Database

from cachedaemon.device.files.offered_dates import OfferedDates
from cachedaemon.device.store.database import open_records


async def test_dates_go_on_from_an_earlier_release_and_are_saved_off_the_loop(
    rig, tmp_path, monkeypatch
):
    rig.publish({"a": b"a"})
    await rig.origin()
    catalog = (await rig.device()).daemon.catalog
    entry, late = catalog.manifest.entries["a"], 1 << 32
    threads, atomic = set(), Database.atomic

    def watched(db):
        threads.add(threading.current_thread())
        return atomic(db)

    with closing(open_records(tmp_path)[0]) as records:
        key = hashlib.blake2b(b"a", digest_size=8).digest()
        records["offered_dates"].insert({"path": key, "content": b"older", "date": late})
        with closing(OfferedDates(tmp_path, records, catalog)) as dates:
            monkeypatch.setattr(Database, "atomic", watched)
            assert await dates.of(entry) == late + 1
            monkeypatch.undo()
        assert threads
        assert threading.main_thread() not in threads
        records.execute("DELETE FROM offered_dates")
        with closing(OfferedDates(tmp_path, records, catalog)) as dates:
            assert await dates.of(entry) == late + 1
