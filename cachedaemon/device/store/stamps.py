"""Telling at one look whether a file in the output folder is as we left it."""

import os

from cachedaemon.host.storage.file_calls import is_fat, stamp_of


def output_stamp(status: os.stat_result) -> str:
    """FAT and exFAT number their files anew at every mount."""
    stamp = stamp_of(status)
    return f"0:{stamp.partition(':')[2]}" if is_fat(status) else stamp


def is_weak(stamp: str) -> bool:
    """Such a disk has no true change time, so an edit can keep the stamp."""
    return stamp.startswith("0:")


def mtime_in(stamp: str) -> str:
    return stamp.rpartition(":")[0].rpartition(":")[2]


def size_in(stamp: str) -> int:
    size = stamp.partition(":")[2].partition(":")[0]
    return int(size) if size.isdecimal() else 0
