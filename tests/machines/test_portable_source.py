"""What passes on this machine and fails on others, as far as the source shows it."""

import ast
import importlib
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
# What these modules offer depends on the headers that Python was built with.
SYSTEM_MODULES = {"errno", "fcntl", "mmap", "os", "resource", "select", "signal", "socket", "time"}
# Debian's Python has these, and conda-forge's 3.13, which is built for old systems, does not.
NOT_IN_EVERY_BUILD = re.compile(
    r"os\.(MFD_.*|RWF_.*|P_PIDFD|copy_file_range|memfd_create|pidfd_open)"
    r"|socket\.(AF_QIPCRTR|CAN_BCM_CAN_FD_FRAME|.*J1939.*|IPPROTO_MPTCP|SOL_RDS|SO_INCOMING_CPU)"
    r"|socket\.(IPV6_DONTFRAG|IPV6_PATHMTU|IPV6_RECVPATHMTU|TCP_NOTSENT_LOWAT)"
    r"|mmap\.MADV_FREE|fcntl\.F_.*SEAL.*|signal\.pidfd_send_signal|select\.EPOLLEXCLUSIVE"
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


@pytest.fixture(scope="module")
def system_names(nodes):
    """Each (module, name) that the source takes from a system module."""
    imported = {
        (path, alias.asname or alias.name): alias.name
        for path, node in nodes
        if isinstance(node, ast.Import)
        for alias in node.names
        if alias.name in SYSTEM_MODULES
    }
    names = set()
    for path, node in nodes:
        if isinstance(node, ast.ImportFrom) and node.module in SYSTEM_MODULES:
            names |= {(node.module, alias.name) for alias in node.names}
        elif isinstance(node, ast.Attribute):
            owner = (path, getattr(node.value, "id", None))
            if owner in imported:
                names.add((imported[owner], node.attr))
    assert {("os", "fsync"), ("time", "monotonic")} <= names
    return sorted(names)


def test_no_system_name_is_one_that_a_common_build_lacks(system_names):
    assert [name for name in system_names if NOT_IN_EVERY_BUILD.fullmatch(".".join(name))] == []


def test_this_build_has_every_system_name_that_the_source_uses(system_names):
    lacking = [
        (module, name)
        for module, name in system_names
        if not hasattr(importlib.import_module(module), name)
    ]
    assert lacking == []
