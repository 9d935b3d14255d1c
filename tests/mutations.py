"""Input that a decoder must survive: noise, well-formed nonsense, and near misses."""

import msgspec
from hypothesis import strategies as st

_scalars = st.one_of(
    st.none(),
    st.booleans(),
    st.integers(-(1 << 63), (1 << 64) - 1),
    st.floats(),
    st.text(max_size=8),
    st.binary(max_size=33),
)
values = st.recursive(_scalars, lambda inner: st.lists(inner, max_size=5), max_leaves=8)
"""Anything that MessagePack can carry in arrays."""


@st.composite
def mutated(draw, data):
    """`data` with a few bytes replaced, added or removed, or cut short. Never `data` itself."""
    at = draw(st.integers(0, len(data) - 1))
    kept = draw(st.sampled_from([at, at + 1, at + 1, at + 2, len(data)]))
    changed = data[:at] + draw(st.binary(max_size=2)) + data[kept:]
    return data + b"\0" if changed == data else changed


def garbage(*examples):
    near_misses = st.sampled_from(examples).flatmap(mutated)
    return st.one_of(near_misses, st.binary(max_size=80), values.map(msgspec.msgpack.encode))
