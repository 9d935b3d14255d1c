from contextlib import suppress

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from cachedaemon.errors import UserError
from cachedaemon.protocol.credentials import device_id, enrolment, secret_for
from cachedaemon.protocol.invite import Edge, Invite, format_invite, parse_invite
from tests.mutations import garbage

KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
EDGE = Edge("https://localhost:1", b"p" * 32, b"k" * 32)
INVITE = Invite(EDGE, b"token")
TEXT = (
    "cachedaemon1-skj3g2duoryhgorpf5wg6y3bnrug643uhiy4iidqobyha4dqobyha4dqobyha4dqobyha4dqobyha"
    "4dqobyha4dqodcca23lnnvww23lnnvww23lnnvww23lnnvww23lnnvww23lnnvww23lyqcxi33lmvxh6gh2"
)
digests = st.binary(min_size=32, max_size=32)


def test_invites_and_credentials_have_fixed_bytes():
    assert format_invite(INVITE) == TEXT
    secret = "17dc73aa95e2e79d20d5236c64786931b8bff24e82ad7bfaaad9a8c86bfd6be5"
    assert secret_for(KEY, EDGE) == secret
    request = enrolment(KEY, INVITE, "device", "name")
    assert device_id(request.key) == "56475aa75463474c"
    assert request.signature.hex().startswith("d7519fdc0b973253c62e6e35381eb9e5")


@given(st.text("abc/:.", max_size=9), st.none() | digests, digests, st.binary(max_size=20))
def test_an_invite_round_trips(rest, pin, publisher, token):
    invite = Invite(Edge(f"https://a{rest}", pin, publisher), token)
    assert parse_invite(format_invite(invite)) == invite


def test_an_invite_survives_a_mail_program():
    assert parse_invite(f'> "{TEXT[:40]}-\r\n> {TEXT[40:].upper()}\u200b".') == INVITE


@given(garbage(TEXT.encode()))
def test_damage_never_gives_another_invite(data):
    with suppress(UserError):
        assert parse_invite(data.decode("latin-1")) == INVITE


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("hello", "not an invite"),
        (TEXT[:-9], "cut short"),
        (TEXT.replace("1-", "2-"), "newer release"),
        (format_invite(Invite(replace(EDGE, url="http://localhost"), b"")), "damaged"),
    ],
    ids=["other text", "short", "newer", "without TLS"],
)
def test_a_bad_invite_says_what_is_wrong(text, cause):
    with pytest.raises(UserError, match=cause):
        parse_invite(text)


def test_printing_an_invite_does_not_show_its_token():
    assert "token" not in f"{INVITE} {INVITE!r}"


def test_each_origin_is_told_a_different_secret():
    edges = [EDGE, replace(EDGE, pin=None), replace(EDGE, url="https://localhost:2")]
    assert len({secret_for(KEY, edge) for edge in edges}) == 3


@pytest.mark.parametrize("field", ["token", "key", "secret_hash", "signature"])
def test_an_altered_enrolment_is_not_signed(field):
    request = enrolment(KEY, INVITE, "device", "name")
    assert request.is_signed()
    assert not replace(request, **{field: b"x" * 32}).is_signed()
