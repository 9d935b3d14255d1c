import random

import pytest

from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form, Forms
from cachedaemon_origin.packing.lineage import Past
from cachedaemon_origin.packing.retention import GRACE_SECONDS, HISTORY_EDITIONS, review


def form_of(number, makes, is_patch=False, needs=()):
    return Form(Content(number, bytes(32), 1), (), (makes,), False, is_patch, needs)


@pytest.mark.parametrize("seed", range(20))
def test_a_file_always_has_a_whole_cached_chain_or_is_to_be_packed_again(seed):
    rng, forms, history, home = random.Random(seed), Forms(), {}, None
    for edition in range(1, 100):
        now, number = edition * 600.0, 1000 + 2 * edition
        if home and rng.random() < 0.85:
            made = [form_of(number, edition, True, (home,))]
        else:
            made = [form_of(number - 1, edition, True), form_of(number, edition)]
        history[edition] = Past(edition - 1 or None, 1, 100, None)
        if edition > 1:
            history[edition - 1] = history[edition - 1]._replace(left_at=now)
        forms = forms.updated(made, [])
        damaged = {rng.choice(list(forms.parts))} - {number} if rng.random() < 0.2 else set()
        kept = review(forms, {edition}, history, damaged, now, rng.random() < 0.9)
        chain = [] if kept.homeless else [number]
        for link in chain:
            chain += kept.forms[link].needs
        assert {n for n, form in kept.forms.items() if form.cached} == set(chain)
        assert kept.homeless == {edition} or not kept.forms[chain[-1]].is_patch
        assert not damaged & kept.forms.keys()
        assert len(kept.forms) <= 2 * HISTORY_EDITIONS
        assert review(Forms(kept.forms), {edition}, history, (), now).forms == kept.forms
        forms = Forms(kept.forms)
        home = number if 0 < len(chain) < 12 else None


def test_a_withdrawn_file_leaves_the_store_after_a_while():
    forms, history = Forms().updated([form_of(9, 1)], []), {1: Past(None, 0, 100, 5.0)}
    assert review(forms, (), history, (), 6.0).forms
    assert not review(forms, (), history, (), 6.0 + GRACE_SECONDS).forms
