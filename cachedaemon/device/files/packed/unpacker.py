"""Making a file's blocks from its recipe.

This is only ever an attempt. Every block that it makes is compared with the file's own hash, and
whatever it leaves is then fetched as it is. So a damaged old copy, a lost pack or a full disk costs
bytes on the link, and nothing else.
"""

import asyncio
import logging
import os
import resource
import tempfile
from collections.abc import AsyncGenerator, Iterator
from contextlib import AsyncExitStack, aclosing, contextmanager, suppress
from dataclasses import dataclass, field
from weakref import WeakValueDictionary

from cachetools import LRUCache

from cachedaemon.cells.geometry import BLOCK_BYTES
from cachedaemon.device.contents.copies import block_matches
from cachedaemon.device.contents.pace import Pace
from cachedaemon.device.contents.transfer import Transfer
from cachedaemon.device.contents.want import Unavailable
from cachedaemon.device.contents.wants import WINDOW_BLOCKS
from cachedaemon.device.files.packed.costs import Costs
from cachedaemon.device.files.packed.demand import Demand
from cachedaemon.device.files.packed.parts import Parts
from cachedaemon.device.files.packed.plans import Approach, Plan, Planner
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.errors import PeerError
from cachedaemon.host.tasks import in_thread, stop
from cachedaemon.protocol.contents import Content, content_id
from cachedaemon.protocol.forms import Form
from cachedaemon.protocol.recipes import FRAME_BYTES, Recipe
from cachedaemon.unpacking.decoder import Decoder

log = logging.getLogger(__name__)

FAILURES = (PeerError, Unavailable, OSError)
# Packs are a quarter of their files or so, and should fill a window of their own.
_STRETCH_BLOCKS = 4 * WINDOW_BLOCKS
_SPILL_MEMORY, _MOST_SPILL_SLOTS = 4 * FRAME_BYTES, 256
_RECENT_BUNDLES = 4
# Whoever has just moved a file notes its new place within this time.
_MOVING_SECONDS = 0.5


@dataclass(eq=False)
class _Bundle:
    """Lives while any of its files is being made, so that it is fetched and expanded once."""

    lock: asyncio.Lock = field(default_factory=asyncio.Lock)
    results: list[tuple[Plan, bytes]] = field(default_factory=list)
    made: set[int] = field(default_factory=set)
    """The files for which another approach could do no better."""
    too_dear_at: int = 0
    """It has cost more than this."""


@dataclass(frozen=True)
class _Order:
    """What one call is to make, and how eagerly."""

    transfer: Transfer
    blocks: range
    pace: Pace | None
    how: dict[str, bool]

    def lacking(self) -> list[int]:
        return [
            block
            for block in self.transfer.distinct(self.blocks)
            if not self.transfer.verified[block]
        ]


class Unpacker:
    def __init__(self, catalog: ManifestCopy, parts: Parts, costs: Costs) -> None:
        self._catalog, self._parts, self._costs = catalog, parts, costs
        self.demand = Demand(catalog, costs)
        self._spent: LRUCache[Content, int] = LRUCache(1024)
        """By recipe, what has been fetched plain of a bundle. In the end the bundle is cheaper."""
        self._bundles: WeakValueDictionary[Content, _Bundle] = WeakValueDictionary()
        self._recent: LRUCache[Content, _Bundle] = LRUCache(_RECENT_BUNDLES)
        # Each plan holds files open, and decoding one takes some megabytes.
        self._plans = asyncio.Semaphore(max(8, resource.getrlimit(resource.RLIMIT_NOFILE)[0] // 32))
        self._decoding = asyncio.Lock()

    def forms_of(self, content: Content) -> list[Form]:
        """The likeliest to be cheap first."""
        forms = self._catalog.manifest.forms.making(content.number)
        return sorted(forms, key=lambda form: self._costs.of_forms([form])) if forms[1:] else forms

    async def learn_hashes(self, content: Content, label: str, pace: Pace | None) -> None:
        """A recipe has its file's block hashes, and the site's caches have the recipe."""
        local, forms = self._costs.local, self.forms_of(content)
        if forms and not local.lists.get(content.id, content.size) and self._costs.of(content):
            with _giving_up(label):
                hashes = (await self._parts.recipe(forms[0], label, pace)).hashes
                if content_id(content.size, hashes) == content.id:
                    local.lists.add({content.id: hashes})

    async def make(
        self, transfer: Transfer, blocks: range, pace: Pace | None, for_free: bool, **how: bool
    ) -> bool:
        """Says whether it made any. With `for_free`, it uses only what the site has."""
        before = transfer.blocks_left
        for first in blocks[::_STRETCH_BLOCKS]:
            order = _Order(
                transfer, range(first, min(first + _STRETCH_BLOCKS, blocks.stop)), pace, how
            )
            forms = self.forms_of(transfer.content)
            for place, form in enumerate(forms):
                plain = self._costs.of_blocks(transfer.content, order.lacking())
                if plain and not transfer.failure:
                    bases = [f for f in forms[place + 1 :] if not f.is_patch]
                    most = 1 if for_free else min(map(self._dearest, bases), default=1 << 62)
                    with _giving_up(transfer.label):
                        use = self._from_bundle if form.is_bundle else self._from_frames
                        await use(order, form, plain, most)
        return transfer.blocks_left < before

    def _dearest(self, base: Form) -> int:
        """A patch is of use only while it costs no more than this base."""
        return self._costs.of_forms([base]) + 1

    async def _from_frames(self, order: _Order, form: Form, plain: int, most: int) -> None:
        transfer, size, tried = order.transfer, order.transfer.content.size, set[Approach]()
        while lacking := order.lacking():
            spans = [range(b * BLOCK_BYTES, min((b + 1) * BLOCK_BYTES, size)) for b in lacking]
            limit = min(self._costs.of_blocks(transfer.content, lacking), most)
            if not (plan := await self._plan(order, form, spans, limit, tried)):
                return
            tried |= _covered_by(plan)
            async with aclosing(self._follow(plan, order)) as results:
                async for span, data in results:
                    self._keep(transfer, span.start // BLOCK_BYTES, data, plan)

    async def _from_bundle(self, order: _Order, form: Form, plain: int, most: int) -> None:
        transfer, content = order.transfer, order.transfer.content
        bundle = self._bundles.setdefault(form.recipe, _Bundle())
        async with bundle.lock:
            while not any(self._keep_member(transfer, *result) for result in bundle.results):
                # The files that have been made from it are no reason to fetch more.
                unmade = self.demand.of(form, but=bundle.made)
                as_chain = 2 * len(bundle.made) < len(form.makes) and self.demand.is_in_chain(form)
                demand = max(unmade * plain // content.size, 2 * form.size if as_chain else 0)
                limit = min(max(demand, plain) + self._spent.get(form.recipe, 0), most)
                tried = set[Approach]().union(*(_covered_by(plan) for plan, _ in bundle.results))
                plan = None
                if bundle.too_dear_at < limit > self._costs.of_forms([form]):
                    plan = await self._plan(order, form, None, limit, tried, as_chain)
                    bundle.too_dear_at = 0 if plan or most == 1 else limit * 5 // 4
                if not plan:
                    if most > 1:
                        self._spent[form.recipe] = self._spent.get(form.recipe, 0) + plain
                    return
                self._spent.pop(form.recipe, None)
                made = b""
                with _giving_up(transfer.label):
                    made = b"".join([data async for _, data in self._follow(plan, order)])
                if made:  # A failure may pass, so it is not remembered for later requests.
                    self._recent[form.recipe] = bundle
                else:
                    self._recent.pop(form.recipe, None)
                bundle.results.append((plan, made))
                bundle.made.update(self._right_in(made, plan) if plan.uses_copies else form.makes)

    def _right_in(self, made: bytes, plan: Plan) -> Iterator[int]:
        for number, span in plan.recipe.made.items():
            content, data = (
                self._catalog.manifest.contents.get(number),
                made[span.start : span.stop],
            )
            if not content or block_matches(content.id, content.size, None, 0, data):
                yield number

    async def _plan(
        self,
        order: _Order,
        form: Form,
        spans: list[range] | None,
        limit: int,
        tried: set[Approach],
        as_chain: bool = False,
    ) -> Plan | None:
        """With no `spans`, for all that the form makes."""
        if not self._parts.has_recipe(form) and self._costs.of(form.recipe) >= limit:
            return None

        async def get_recipe(form: Form) -> Recipe:
            return await self._parts.recipe(form, order.transfer.label, order.pace, **order.how)

        recipe = await get_recipe(form)
        content = order.transfer.content
        if recipe.size_of(content.number) != content.size:
            raise PeerError("a recipe makes a file of another size")

        def is_wanted(other: Form) -> bool:
            is_chained = as_chain and self.demand.is_in_chain(other)
            return other.is_bundle and (is_chained or self.demand.of(other) > other.size)

        planner = Planner(self._catalog.manifest.forms, self._costs, get_recipe, limit, is_wanted)
        return await planner.cheapest(recipe, spans or [range(recipe.starts[-1])], tried)

    async def _follow(self, plan: Plan, order: _Order) -> AsyncGenerator[tuple[range, bytes], None]:
        """Fetches the plan's packs all at once, and yields each span as soon as it can be made."""
        async with self._plans, AsyncExitStack() as stack:
            packs = {
                pack: await stack.enter_async_context(self._parts.open(pack, order.transfer.label))
                for pack in plan.blocks
            }
            fetches = (self._fetch(packs[pack], plan, order) for pack in packs)
            stack.push_async_callback(stop, [asyncio.create_task(fetch) for fetch in fetches])
            home = self._parts.staging.unfinished.home
            spill = tempfile.SpooledTemporaryFile(_SPILL_MEMORY, dir=str(home.parent))  # noqa: SIM115
            stack.enter_context(spill)
            slots = min(self._parts.room.unclaimed(home) // (2 * FRAME_BYTES), _MOST_SPILL_SLOTS)

            def read_pack(pack: Content, offset: int, length: int) -> bytes:
                return os.pread(packs[pack].file, length, offset).ljust(length, b"\0")

            decoder = Decoder(
                plan.sources, read_pack, spill, max(slots, _SPILL_MEMORY // FRAME_BYTES)
            )
            for span, needed in plan.steps:
                for pack, block in needed:
                    await packs[pack].arrival(block)
                    self._parts.savings.note_fetched(packs[pack])
                yield span, await self._decode(decoder, plan, span)

    async def _decode(self, decoder: Decoder, plan: Plan, span: range) -> bytes:
        with suppress(FileNotFoundError):
            async with self._decoding:
                return await in_thread(decoder.read, plan.recipe, span)
        await asyncio.sleep(_MOVING_SECONDS)
        plan.look_again(self._costs.local)
        async with self._decoding:
            return await in_thread(decoder.read, plan.recipe, span)

    async def _fetch(self, transfer: Transfer, plan: Plan, order: _Order) -> None:
        """A reader needs the pack's blocks at the pace at which it takes what they make."""
        blocks, pace = plan.blocks[transfer.content], order.pace
        if pace:
            served = [
                span for span, needed in plan.steps if any(p == transfer.content for p, _ in needed)
            ]
            made = range(served[0].start, served[-1].start + FRAME_BYTES)
            packed = range(blocks[0] * BLOCK_BYTES, (blocks[-1] + 1) * BLOCK_BYTES)
            pace = pace.at_once() if plan.recipe.form.is_bundle else pace.through(made, packed)
        try:
            await self._parts.fetch(transfer, blocks, pace, **order.how)
        except FAILURES as error:
            transfer.fail(error)  # `_follow` finds it there.

    def _keep_member(self, transfer: Transfer, plan: Plan, made: bytes) -> bool:
        span = plan.recipe.made[transfer.content.number]
        return self._keep(transfer, 0, made[span.start : span.stop], plan)

    def _keep(self, transfer: Transfer, block: int, data: bytes, plan: Plan) -> bool:
        if not transfer.verified[block] and transfer.matches(block, data):
            if transfer.keep(block, data, is_written=False):
                self._parts.savings.note_made(len(data), plan)
            transfer.changed.fire()
        return bool(transfer.verified[block] or transfer.failure)


def _covered_by(plan: Plan) -> set[Approach]:
    """The approaches that could do no better than this plan has done."""
    if not plan.uses_copies:
        return set(Approach)
    return {Approach.COPIES, plan.approach}


@contextmanager
def _giving_up(label: str) -> Iterator[None]:
    try:
        yield
    except FAILURES as error:
        log.info(
            "fetching %r as it is, since its packed form fails: %s",
            label,
            str(error) or "it is gone",
        )
