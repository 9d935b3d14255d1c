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
    formulas = {
        "uncoded": paper_loads.ordinary,
        "xor": paper_loads.xor,
        "linear": paper_loads.linear,
        "decentralized": paper_loads.decentralized,
        "centralized": paper_loads.centralized,
        "lower_bound": paper_loads.lower_bound,
    }
    values = {name: formula(devices, files, cache) for name, formula in formulas.items()}
    return {"no_cache": paper_loads.no_cache(devices), **values}
