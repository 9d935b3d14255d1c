"""Fetching packs and recipes, by the same pipeline as any other content."""

import asyncio
from collections.abc import AsyncIterator, Callable, Iterable
from contextlib import asynccontextmanager
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from cachetools import LRUCache

from cachedaemon.cells.geometry import block_count
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.pipeline import Pipeline
from cachedaemon.device.contents.staging import Staging
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.files.packed.savings import Savings
from cachedaemon.device.files.room import Room
from cachedaemon.errors import PeerError
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form
from cachedaemon.protocol.recipes import MAX_RECIPE_BYTES, Recipe

# Pieces and members of the recipes that stay in memory.
_REMEMBERED_ITEMS = 20_000


def _weight(recipe: Recipe) -> int:
    return min(
        20 + len(recipe.pieces) + len(recipe.made) + len(recipe.sources), _REMEMBERED_ITEMS // 2
    )


@dataclass
class Parts:
    staging: Staging
    pipeline: Pipeline
    room: Room
    savings: Savings
    on_whole: Callable[[Iterable[Content]], None]
    """Told of each part that is here whole, so that the cache can keep its cells."""
    _recipes: LRUCache[Content, Recipe] = field(
        default_factory=lambda: LRUCache(_REMEMBERED_ITEMS, _weight)
    )
    _locks: WeakValueDictionary[Content, asyncio.Lock] = field(default_factory=WeakValueDictionary)

    def has_recipe(self, form: Form) -> bool:
        return form.recipe in self._recipes

    async def recipe(self, form: Form, label: str, pace: Pace | None, **how: bool) -> Recipe:
        if form.recipe.size > MAX_RECIPE_BYTES:
            raise PeerError("a recipe is too large")
        async with self._locks.setdefault(form.recipe, asyncio.Lock()):
            if not (recipe := self._recipes.get(form.recipe)):
                blocks = range(block_count(form.recipe.size))
                async with self.open(form.recipe, label) as transfer:
                    await self.fetch(transfer, list(blocks), pace and pace.at_once(), **how)
                    data = b"".join(map(transfer.read_block, blocks))
                recipe = self._recipes[form.recipe] = Recipe(form, data)
        return recipe

    @asynccontextmanager
    async def open(self, part: Content, label: str) -> AsyncIterator[Transfer]:
        async with self.staging.open_part(part, label) as transfer:
            yield transfer
        if not transfer.blocks_left:
            self.on_whole([part])

    async def fetch(
        self, transfer: Transfer, blocks: list[int], pace: Pace | None, **how: bool
    ) -> None:
        """`blocks` ascend."""
        self.savings.note_wanted(transfer)
        try:
            async with self.room.claim(transfer, range(blocks[0], blocks[-1] + 1)):
                await self.pipeline.download(transfer, blocks, pace, **how)
        finally:
            self.savings.note_fetched(transfer)
