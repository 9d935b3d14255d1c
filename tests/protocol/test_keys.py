from urllib.parse import quote, unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.protocol.keys import Key, KeyRules, is_note, without_mark

RULES = KeyRules("up", "kind", [("^list", ["a/json", "text/html"])], ["utm_*"])


def test_where_a_key_is_listed_never_changes():
    assert [Key(path).listed_as for path in ("a/b", "a/", "")] == [
        "a/b",
        "a/index.html",
        "index.html",
    ]
    assert Key("a/b", query="v=1").listed_as == "a/.for-e3c8f7fd8667d324dbfa174b5295bfb6/b"
    assert Key("a/b").note_in("a/") == "a/.upstream-notes/1426f1bc0cc4f36b7d4e16c0b3341846"


@pytest.mark.parametrize(
    ("accept", "variant"),
    [
        ("", "a/json"),
        ("*/*, TEXT/html", "text/html"),
        ("a/json; q=0.1, text/*; q=0.2", "text/html"),
        ("a/json;q=0, */*", "text/html"),
        ("image/png", ""),
    ],
)
def test_the_client_gets_the_variant_that_it_prefers(accept, variant):
    assert RULES.key_for("up/list", accept=accept).variant == variant
    assert RULES.key_for("up/file", accept=accept).variant == ""


@given(st.text("ab/%2fF+~ é", max_size=12), st.text(max_size=12), st.text(max_size=12))
def test_any_request_has_a_key_that_leads_back_to_it(raw, query, accept):
    rest = unquote(raw)
    key = RULES.key_for(f"up/{rest}", f"/files/up/{raw}", query, accept)
    assert key.is_well_formed
    assert Key.parse(key.text) == key
    assert unquote(key.spelling or quote(rest)) == rest
    assert without_mark(key.listed_as) == key.plain_path
    assert is_note(key.note_in("up/"))
