import pytest
from hypothesis import given
from hypothesis import strategies as st

from cachedaemon.cells.packet_kind import Kind
from cachedaemon.errors import PeerError
from cachedaemon.protocol.limits import MAX_DEVICES
from cachedaemon.protocol.messages import to_word
from cachedaemon.protocol.packets import Seal
from cachedaemon.protocol.relay_stream import (
    Admit,
    Attach,
    Detach,
    Dismiss,
    Packets,
    Route,
    handle_of,
)
from cachedaemon_relay.switchboard import Switchboard


def ticket(seat):
    return seat.to_bytes(16)


def handle(seat):
    return handle_of(ticket(seat))


def route(seats):
    return Route(1, [(handle(seat), to_word(1 << seat)) for seat in seats])


def packet(recipients, round=1):
    return Seal(bytes(16), round, 8).seal(Kind.PLAIN, 0, recipients, [0], b"cell")


def board_with(*children):
    """The device in seat n is below `children[n]`."""
    board = Switchboard()
    for seat, child in enumerate(children):
        assert board.from_child(child, Attach(ticket(seat)))
    return board


@given(st.lists(st.integers(0, 2), max_size=8), st.lists(st.integers(0, 255), max_size=6))
def test_a_child_gets_exactly_the_routes_and_packets_of_its_devices(children, masks):
    board = board_with(*children)
    below = {c: [seat for seat, child in enumerate(children) if child == c] for c in children}
    assert dict(board.from_parent(route(range(8)))) == {c: route(s) for c, s in below.items()}
    assert dict(board.from_parent(Packets([packet(mask) for mask in masks]))) == {
        child: Packets(own)
        for child, seats in below.items()
        if (own := [packet(mask) for mask in masks if any(mask >> seat & 1 for seat in seats)])
    }


def test_a_child_that_the_origin_has_not_named_gets_nothing():
    board = board_with("named", "stranger")
    board.from_parent(route([0]))
    assert board.from_parent(Packets([packet(255)])) == [("named", Packets([packet(255)]))]
    assert board.from_parent(Admit(handle(0))) == [("named", Admit(handle(0)))]
    assert board.from_parent(Admit(handle(7))) == []


def test_malformed_packets_and_those_of_another_round_go_nowhere():
    board = board_with("child")
    assert board.from_parent(Packets([packet(1)])) == []
    board.from_parent(route([0]))
    assert board.from_parent(Packets([b"", b"\xff" * 99, packet(1, round=2)])) == []


def test_a_child_cannot_take_or_detach_anothers_device():
    board = board_with("owner")
    assert not board.from_child("other", Attach(ticket(0)))
    assert not board.from_child("other", Detach(handle(0)))
    assert board.remove("other") == []
    assert board.from_child("owner", Detach(handle(0)))
    assert board.from_child("other", Attach(ticket(0)))


def test_a_child_that_leaves_is_detached_and_gets_no_more():
    board = board_with("gone", "stays", "gone")
    board.from_parent(route(range(3)))
    assert set(board.remove("gone")) == {Detach(handle(0)), Detach(handle(2))}
    assert board.devices == 1
    assert board.from_parent(Packets([packet(7)])) == [("stays", Packets([packet(7)]))]


def test_a_child_cannot_attach_devices_without_end():
    board = board_with(*["child"] * MAX_DEVICES)
    with pytest.raises(PeerError):
        board.from_child("child", Attach(ticket(MAX_DEVICES)))


def test_a_child_is_admitted_only_while_the_origin_vouches_for_it():
    board = board_with("child")
    assert not board.is_admitted("child")
    board.from_parent(Admit(handle(0)))
    assert board.is_admitted("child")
    assert board.from_parent(Dismiss(handle(0))) == [("child", Dismiss(handle(0)))]
    assert not board.is_admitted("child")
    assert board.remove("child") == []
