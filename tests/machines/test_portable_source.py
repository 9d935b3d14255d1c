"""What passes on this machine and fails on others, as far as the source shows it."""

import ast
import re
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[2]
# On a 32-bit machine these refuse int64 indices. `cells/arrays.py` has ones that take them.
INDEXING = re.compile(r"\.(bincount|reduceat|repeat|take_along_axis)$|^np\.(choose|put|take)$")
NEWER_THAN_SQLITE_3_34 = re.compile(
    r"\b(RETURNING|MATERIALIZED|DROP COLUMN|DISTINCT FROM|(RIGHT|FULL)( OUTER)? JOIN)\b"
    r"|\) STRICT\b|\b(unixepoch|timediff|octet_length|unhex|string_agg|concat_ws|jsonb\w*)\("
)


@pytest.fixture(scope="module")
def nodes():
    paths = [*ROOT.glob("cachedaemon/**/*.py"), *ROOT.glob("plugins/**/*.py")]
    assert paths
    return [
        (path.relative_to(ROOT).as_posix(), node)
        for path in paths
        for node in ast.walk(ast.parse(path.read_text()))
    ]


def test_only_one_file_calls_what_needs_indices_of_the_machines_width(nodes):
    callers = {
        path
        for path, node in nodes
        if isinstance(node, ast.Attribute) and INDEXING.search(ast.unparse(node))
    }
    assert callers == {"cachedaemon/cells/arrays.py"}


def test_no_statement_needs_a_newer_sqlite(nodes):
    texts = [(path, node.value) for path, node in nodes if isinstance(node, ast.Constant)]
    assert any("SELECT" in str(text) for _, text in texts)
    assert [(path, text) for path, text in texts if NEWER_THAN_SQLITE_3_34.search(str(text))] == []
