"""The paper's loads for one site."""

from cachedaemon.coding import paper_loads

NAMES = {
    "no_cache": "No cache",
    "uncoded": "Ordinary cache",
    "xor": "XOR delivery",
    "linear": "Linear delivery",
    "decentralized": "Decentralized: the better of the two",
    "centralized": "Centrally coordinated caches",
    "lower_bound": "Lower bound for any scheme",
}


def loads_at(devices: int, files: int, cache: float) -> dict[str, float]:
    return {
        "no_cache": paper_loads.no_cache(devices),
        "uncoded": paper_loads.ordinary(devices, files, cache),
        "xor": paper_loads.xor(devices, files, cache),
        "linear": paper_loads.linear(devices, files, cache),
        "decentralized": paper_loads.decentralized(devices, files, cache),
        "centralized": paper_loads.centralized(devices, files, cache),
        "lower_bound": paper_loads.lower_bound(devices, files, cache),
    }
