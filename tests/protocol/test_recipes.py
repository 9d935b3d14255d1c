import zlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.encoding import encode
from cachedaemon.protocol.forms import Form, Forms, as_runs, is_among
from cachedaemon.protocol.recipes import FRAME_BYTES, MAX_RECIPE_BYTES, Kind, Piece, Recipe, Span
from fuzz.recipes import DRAFT, PARTS, PIECES, recipe

FORM = Form(*PARTS, (2, 3), is_bundle=False, is_patch=True)


def only(piece):
    return {"pieces": [piece], "makes": [(2, piece.length), (3, 0)]}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"format": 2}, "upgrade"),
        ({"makes": [(3, 17), (2, 100)]}, "does not make"),
        ({"makes": [(2, 100), (3, 8), (3, 9)]}, "does not make"),
        ({"pieces": PIECES[:2]}, "does not make"),
        ({"sources": []}, "not of the kind"),
        (only(Piece(Kind.COPY, 5, 0, (Span(1, 0, 5),))), "sources lack"),
        (only(Piece(Kind.COPY, 5, 0, (Span(0, 116, 5),))), "sources lack"),
        (only(Piece(Kind.COPY, 5, 0, (Span(0, 0, 4),))), "impossible size"),
        (only(Piece(Kind.LITERAL, 5, 4)), "impossible size"),
        (only(Piece(Kind.FRAME, FRAME_BYTES + 1, 4)), "impossible size"),
        (only(Piece(Kind.LITERAL, 999, 999)), "packs hold"),
    ],
)
def test_an_unsound_recipe_is_refused(change, words):
    with pytest.raises(PeerError, match=words):
        Recipe(FORM, replace(DRAFT, **change).pack())


def test_a_recipe_that_inflates_past_its_limit_is_refused():
    with pytest.raises(PeerError):
        Recipe(FORM, replace(DRAFT, hashes=bytes(MAX_RECIPE_BYTES)).pack())


def test_every_change_of_one_byte_is_refused_or_followed_within_bounds():
    plain = encode(DRAFT)
    assert Recipe(FORM, zlib.compress(plain)).pieces == PIECES
    for at in range(len(plain)):
        for value in (0, 1, 2, 127, 0x90, 0xCF, 0xFF):
            recipe(plain[:at] + bytes([value]) + plain[at + 1 :])


@given(st.sets(st.integers(0, 80)))
def test_runs_hold_exactly_their_numbers(numbers):
    runs = as_runs(numbers)
    assert {n for n in range(82) if is_among(n, runs)} == numbers


@given(st.lists(st.tuples(st.sets(st.integers(0, 9), min_size=1), st.booleans()), max_size=6))
def test_caches_hold_cached_forms_and_the_files_that_have_none(drawn):
    listed = [
        Form(Content(10 + n, bytes(32), 1), (), tuple(makes), True, False, cached=cached)
        for n, (makes, cached) in enumerate(drawn)
    ]
    forms = Forms().updated(listed, [])
    for number in range(10):
        assert forms.making(number) == [form for form in listed if number in form.makes]
    files = [not any(form.cached for form in forms.making(number)) for number in range(10)]
    numbers = np.arange(10 + len(listed), dtype=np.uint32)
    assert forms.in_stock(numbers).tolist() == files + [form.cached for form in listed]
