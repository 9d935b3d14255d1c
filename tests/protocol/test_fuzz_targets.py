"""Fuzzing is run by hand, so this keeps its targets in working order."""

import pytest

from fuzz import neighbours, parsers, recipes

TARGETS = parsers.TARGETS | neighbours.TARGETS | recipes.TARGETS


@pytest.mark.parametrize("name", TARGETS)
def test_a_target_holds_for_its_examples_and_their_beginnings(name):
    target, examples = TARGETS[name]
    for example in examples:
        for length in (len(example), len(example) // 2, 0):
            target(example[:length])
