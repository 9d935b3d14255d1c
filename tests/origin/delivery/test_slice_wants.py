from cachedaemon.protocol.messages import Deadline, Span, Want
from cachedaemon_origin.delivery.slice_wants import LONGEST_WAIT, SliceWants

SLICES = range(100, 200)


def want(*numbers):
    spans, deadlines = [Span(n, 0, 1) for n in numbers], [Deadline(n, 0, 1) for n in numbers]
    return Want(spans, False, [], True, deadlines=deadlines)


def followed_by(*devices):
    wants = SliceWants()
    for device in devices:
        wants.hold(device, want(100), SLICES, 0)
    assert len(wants.release(0)) == len(devices)
    return wants


def test_a_slice_waits_for_all_who_wanted_the_one_before_and_a_file_does_not():
    wants = followed_by("a", "b")
    assert wants.hold("a", want(101, 7, 102), SLICES, 1) == want(7)
    assert wants.release(1) == []
    wants.hold("b", want(101), SLICES, 1.1)
    assert wants.release(1.1) == [("a", want(101)), ("b", want(101))]
    assert wants.release(1 + LONGEST_WAIT) == [("a", want(102))]
    assert wants.hold("b", want(102), SLICES, 2) == want(102)
    assert not wants


def test_what_is_cancelled_or_of_a_device_that_left_is_not_released():
    wants = followed_by("a", "b", "c")
    for device in "ab":
        wants.hold(device, want(101, 102), SLICES, 1)
    wants.cancel("a", 101)
    wants.cancel("b")
    assert wants.release(9) == [("a", want(102))]
