import json
import logging

from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.host.service.logs import JsonFormatter


def line_for(name, error=None):
    failure = error and (type(error), error, None)
    record = logging.LogRecord("part", logging.WARNING, "", 0, "met %s", (name,), failure)
    return JsonFormatter().format(record)


@given(st.text())
def test_any_name_stays_inside_one_json_line(name):
    line = line_for(name)
    assert line.isascii()
    assert "\n" not in line
    assert json.loads(line)["message"] == f"met {name}"


def test_a_failure_and_a_name_that_is_not_utf8_are_spelled_out():
    fields = json.loads(line_for("a\udcff", OSError("gone")))
    assert (fields["level"], fields["message"]) == ("warning", "met a\\udcff")
    assert fields["error"] == "OSError: gone"
