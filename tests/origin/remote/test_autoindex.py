import json
from urllib.parse import quote

from hypothesis import given
from hypothesis import strategies as st

from cachedaemon_origin.remote.autoindex import IndexRow, parse_index

URL = "http://127.0.0.1/my%20site/"
NAMES = st.text(min_size=1).filter(lambda name: "/" not in name and name not in (".", ".."))
SCRAPS = ["<a href=", "<![", "<!", '"', "[", "]", ">", "//", "..", "%2F", "/", "a", "&#", "{}", ":"]


def page(targets):
    links = "".join(f'<a href="{target}">x</a>' for target in targets)
    return f"<html><head><title>Index of /</title></head>{links}</html>\n".encode()


@given(st.dictionaries(NAMES, st.booleans(), max_size=4), st.integers(2, 500))
def test_a_whole_list_gives_its_names_and_a_cut_one_gives_nothing(names, lost):
    as_html = page(quote(name) + "/" * is_folder for name, is_folder in names.items())
    entries = [{"name": n, "type": "directory" if f else "file"} for n, f in names.items()]
    for whole in (as_html, json.dumps(entries).encode()):
        assert parse_index(whole, URL) == [IndexRow(*pair) for pair in names.items()]
        assert parse_index(whole[:-lost], URL) is None


@given(st.lists(st.sampled_from(SCRAPS), max_size=12).map("".join))
def test_no_page_names_anything_outside_its_folder(text):
    for data in (text.encode(), page([text]), page(['">' + text])):
        for row in parse_index(data, URL) or ():
            assert "/" not in row.name
            assert row.name not in ("", ".", "..")


def test_only_links_to_the_folders_own_entries_count():
    outside = ["../", "/", "../b", "%2e%2e/", "a%2Fb", "?C=N", "//127.0.0.2/my%20site/c", "d/e"]
    rows = parse_index(page([*outside, "./a:b", "/my%20site/f/", URL + "g"]), URL)
    assert rows == [IndexRow("a:b", False), IndexRow("f", True), IndexRow("g", False)]
