from cachedaemon_origin.delivery.demotions import Demotions


def test_a_silence_costs_a_second_unless_it_repeats():
    demotions = Demotions()
    assert [demotions.next("a", None, now).seconds for now in (0, 20, 80)] == [1, 30, 60]
    assert demotions.next("b", None, 80).seconds == 1


def test_a_device_that_stays_slow_is_tried_ever_less_often_and_then_forgiven():
    demotions, now, spells = Demotions(), 0, []
    for _ in range(7):
        spells.append(demotions.next("a", "slow", now).seconds)
        now += spells[-1] + 5
    assert spells == [30, 60, 120, 240, 480, 900, 900]
    assert demotions.next("a", "slow", now + 3600).seconds == 30
