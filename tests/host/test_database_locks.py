import subprocess
import sys
from contextlib import closing

from sqlite_utils import Migrations

from cachedaemon.host.storage.database import open_database

COUNT = """
import sqlite3, sys
connection = sqlite3.connect(sys.argv[1])
print(connection.execute("SELECT count(*) FROM rows").fetchone()[0])
connection.close()
"""


def test_other_processes_keep_seeing_the_writes_of_one_that_opens_a_database_twice(tmp_path):
    path, migrations = tmp_path / "shared.db", Migrations("test")

    def seen_from_outside():
        return int(subprocess.check_output([sys.executable, "-c", COUNT, path]))

    with closing(open_database(path, migrations)) as first:
        first.executescript("CREATE TABLE rows (n)")
        with closing(open_database(path, migrations)) as second:
            assert seen_from_outside() == 0
            second.executescript("INSERT INTO rows VALUES (1)")
            assert seen_from_outside() == 1
