"""Multicast runs only in network namespaces, so each scenario is a process of its own."""

import pytest

from tests.namespaces import run_isolated
from tests.network.scenarios import SCENARIOS


@pytest.mark.parametrize("name", SCENARIOS)
def test_on_a_real_bridge(name):
    run_isolated("tests.network.scenarios", name)
