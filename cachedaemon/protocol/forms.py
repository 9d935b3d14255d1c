"""What the manifest says of the cheaper forms in which its files can be had. No I/O.

A form is a recipe and its packs, all of them ordinary contents. Every file can still be fetched as
it is, so whoever knows nothing of forms, or fails with one, loses only bytes on the link.
"""

from bisect import bisect_right
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from itertools import chain

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from cachedaemon.cells.arrays import repeat
from cachedaemon.protocol.contents import Content, Number

Run = tuple[Number, Number]
"""The first and the last of some consecutive content numbers."""
_MOST_RUNS = 256


class Form(Struct, frozen=True, array_like=True, gc=False):
    """Other forms and changes name it by the number of its recipe."""

    recipe: Content
    packs: tuple[Content, ...]
    makes: tuple[Number, ...]
    """The contents that the recipe yields, end to end: one large one, or a bundle of small ones."""
    is_bundle: bool
    is_patch: bool
    """The recipe draws on earlier contents."""
    needs: tuple[Number, ...] = ()
    """Of a patch: the forms that make those. Empty if it is only for devices that have them."""
    cached: bool = False
    """Caches hold this form in place of what it makes."""

    @property
    def parts(self) -> tuple[Content, ...]:
        return self.recipe, *self.packs

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)


@dataclass(frozen=True, eq=False)
class Forms:
    by_recipe: Mapping[int, Form] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.by_recipe)

    def updated(self, put: list[Form], dropped: list[int]) -> "Forms":
        if not put and not dropped:
            return self
        forms = dict(self.by_recipe)
        for number in dropped:
            forms.pop(number, None)
        after = Forms(forms | {form.recipe.number: form for form in put})
        if not dropped and not any(form.recipe.number in self.by_recipe for form in put):
            after._carry_on(self, Forms({form.recipe.number: form for form in put}))
        return after

    def _carry_on(self, old: "Forms", added: "Forms") -> None:
        """Copying what `old` has worked out is far quicker than a walk over all forms."""
        known = vars(self)
        if "parts" in vars(old):
            known["parts"] = old.parts | added.parts
        if "_index" in vars(old):
            (made, recipes), (more, their_recipes) = old._index, added._index
            at = made.searchsorted(more, "right")
            known["_index"] = np.insert(made, at, more), np.insert(recipes, at, their_recipes)

    @cached_property
    def parts(self) -> dict[int, Content]:
        return {part.number: part for form in self.by_recipe.values() for part in form.parts}

    def making(self, number: int) -> list[Form]:
        made, recipes = self._index
        key = np.uint32(number)
        found = recipes[made.searchsorted(key) : made.searchsorted(key, "right")]
        return [self.by_recipe[recipe] for recipe in found.tolist()]

    def in_stock(self, numbers: NDArray[np.uint32]) -> NDArray[np.bool_]:
        """Which of these contents caches hold: cached forms, and files that have none."""
        cached = [form for form in self.by_recipe.values() if form.cached]
        replaced = chain(self.parts, *(form.makes for form in cached))
        kept = (part.number for form in cached for part in form.parts)
        return ~np.isin(numbers, _array(replaced)) | np.isin(numbers, _array(kept))

    def are_parts(self, numbers: NDArray[np.uint32]) -> NDArray[np.bool_]:
        return np.isin(numbers, _array(self.parts))

    @cached_property
    def _index(self) -> tuple[NDArray[np.uint32], NDArray[np.uint32]]:
        """The ascending numbers of all that is made, and the recipe that makes each."""
        lists = [form.makes for form in self.by_recipe.values()]
        made = _array(chain.from_iterable(lists))
        recipes = repeat(_array(self.by_recipe), np.fromiter(map(len, lists), np.int64))
        order = made.argsort(kind="stable")
        return made[order], recipes[order]


def as_runs(numbers: Iterable[int]) -> list[Run]:
    """The list is bounded, and may leave out the highest."""
    runs: list[Run] = []
    for number in sorted(numbers):
        if runs and runs[-1][1] == number - 1:
            runs[-1] = runs[-1][0], number
        elif len(runs) < _MOST_RUNS:
            runs.append((number, number))
    return runs


def is_among(number: int, runs: list[Run]) -> bool:
    at = bisect_right(runs, (number, 1 << 32))
    return at > 0 and number <= runs[at - 1][1]


def _array(numbers: Iterable[int]) -> NDArray[np.uint32]:
    return np.fromiter(numbers, np.uint32)
