from sqlite_utils import Database

from cachedaemon.device.files.records import Delivered, Records
from cachedaemon.device.store.database import migrations, open_records


def test_outputs_from_the_first_schema_count_as_the_users(tmp_path):
    old = Database(tmp_path / "device.db")
    migrations.apply(old, stop_before="m002_gateway_files")
    assert "gateway_files" not in old.table_names()
    with old.atomic():
        old.execute("INSERT INTO outputs VALUES ('film', x'01', '7:1000:1:2')")
    old.close()
    db, damaged = open_records(tmp_path)
    records = Records(db)
    db.close()
    assert not damaged
    assert dict(records) == {"film": Delivered(b"\1", "7:1000:1:2")}
    assert (records.bytes, records.gateway) == (1000, {})
