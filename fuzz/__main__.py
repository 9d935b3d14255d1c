"""Runs one target: python -m fuzz TARGET CORPUS [libFuzzer options]. With no target, lists them."""

import sys
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["cachedaemon", "cachedaemon_relay", "fuzz"]):
    from fuzz import native, neighbours, parsers, recipes

TARGETS = {**parsers.TARGETS, **neighbours.TARGETS, **recipes.TARGETS, **native.TARGETS}


def main():
    if len(sys.argv) < 3:
        print(*TARGETS)
        return
    target, examples = TARGETS[sys.argv[1]]
    corpus = Path(sys.argv[2])
    corpus.mkdir(parents=True, exist_ok=True)
    for number, example in enumerate(examples):
        (corpus / f"example-{number}").write_bytes(example)
    atheris.Setup([sys.argv[0], *sys.argv[2:]], target)
    atheris.Fuzz()


main()
