"""Choosing how to follow a recipe: where each earlier edition that it draws on is to come from.

An earlier edition is read from a copy on this device, or is itself made from a recipe. A copy is
used unchecked, since what it helps to make is checked. If that fails, another approach is tried.
"""

from collections.abc import Awaitable, Callable, Collection, Sequence
from dataclasses import dataclass, field
from enum import Enum, auto

from cachedaemon.cells.geometry import BLOCK_BYTES, block_count
from cachedaemon.device.contents.copies import Copy, stamp_at
from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.device.files.packed.costs import Costs
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form, Forms
from cachedaemon.protocol.recipes import Recipe
from cachedaemon.unpacking.decoder import Read, packed_ranges

# More editions than any origin keeps patches for.
_LONGEST_CHAIN = 64

GetRecipe = Callable[[Form], Awaitable[Recipe]]


class Approach(Enum):
    COPIES = auto()
    """Patches on copies alone. In a bundle, zeros stand in for an old file that is not here, which
    seldom harms the other files."""
    COPIES_AND_BASES = auto()
    BASES = auto()
    """For when a copy has turned out to be wrong."""


@dataclass
class Plan:
    recipe: Recipe
    approach: Approach
    sources: dict[int, Recipe | Read]
    steps: list[tuple[range, list[tuple[Content, int]]]]
    """Each span of what the recipe makes, and the blocks of packs that it needs beyond those of
    the spans before it."""
    copies: list[Content]
    """The sources that are read from files on this device."""
    cost: int = 0
    blocks: dict[Content, list[int]] = field(default_factory=dict)
    """All that are needed of each pack, ascending."""

    @property
    def uses_copies(self) -> bool:
        return bool(self.copies)

    def look_again(self, local: LocalBytes) -> None:
        """A copy may move while it is in use, as sync moves an old edition to the trash."""
        for content in self.copies:
            copy = _copy_of(content, local)
            self.sources[content.number] = copy.read_range if copy else _zeros


@dataclass
class _Search:
    approach: Approach
    sources: dict[int, Recipe | Read] = field(default_factory=dict)
    copies: list[Content] = field(default_factory=list)
    missing: set[int] = field(default_factory=set)
    recipes: dict[int, Recipe | None] = field(default_factory=dict)
    """Each form that has been looked into. All the files of a bundle lead to the same few."""


@dataclass
class Planner:
    """For one stretch of one file. It finds only plans that cost less than `limit`."""

    forms: Forms
    costs: Costs
    get_recipe: GetRecipe
    limit: int
    is_wanted: Callable[[Form], bool]
    """Whether a form is being fetched anyway, for other files."""

    async def cheapest(
        self, recipe: Recipe, spans: Sequence[range], tried: Collection[Approach]
    ) -> Plan | None:
        plans = []
        for approach in Approach if recipe.sources else [Approach.BASES]:
            if approach not in tried and (plan := await self._plan(recipe, spans, approach)):
                plans.append(plan)
                if plan.uses_copies and approach is Approach.COPIES and 4 * plan.cost < self.limit:
                    break  # The others could save little more.
        best = min(plans, key=lambda plan: plan.cost, default=None)
        return best if best and best.cost < self.limit else None

    async def _plan(
        self, recipe: Recipe, spans: Sequence[range], approach: Approach
    ) -> Plan | None:
        search = _Search(approach)
        if not await self._find_sources(recipe, search, 0):
            return None
        sources = dict.fromkeys(search.missing, _zeros) | search.sources
        plan, seen = Plan(recipe, approach, sources, [], search.copies), set[tuple[Recipe, int]]()
        blocks: dict[Content, set[int]] = {}
        for span in spans:
            needed = [
                (pack, block)
                for pack, packed in packed_ranges(recipe, span, sources, seen)
                for block in range(packed.start // BLOCK_BYTES, block_count(packed.stop))
            ]
            plan.steps.append((span, needed))
            for pack, block in needed:
                blocks.setdefault(pack, set()).add(block)
        plan.blocks = {pack: sorted(numbers) for pack, numbers in blocks.items()}
        earlier = {source.form for source in sources.values() if isinstance(source, Recipe)}
        free = {pack for form in earlier if self.is_wanted(form) for pack in form.packs}
        paid = (pack for pack in plan.blocks if pack not in free)
        plan.cost = sum(self.costs.of_blocks(pack, plan.blocks[pack]) for pack in paid)
        return plan

    async def _find_sources(self, recipe: Recipe, search: _Search, depth: int) -> bool:
        missing = [c.number for c in recipe.sources if not await self._find(c, search, depth)]
        search.missing.update(missing)
        may_lack = search.approach is Approach.COPIES and len(missing) < len(recipe.sources)
        return may_lack or not missing

    async def _find(self, content: Content, search: _Search, depth: int) -> bool:
        """Adds to the search's sources a way to read this content, if there is one."""
        if content.number in search.sources:
            return True
        if search.approach is not Approach.BASES and (copy := _copy_of(content, self.costs.local)):
            search.copies.append(content)
            search.sources[content.number] = copy.read_range
            return True
        forms = self.forms.making(content.number) if depth < _LONGEST_CHAIN else []
        for form in sorted(forms, key=self._rank) if forms[1:] else forms:
            recipe = await self._usable(form, search, depth)
            if recipe and recipe.size_of(content.number) == content.size:
                search.sources.setdefault(content.number, recipe)
                return True
        return False

    async def _usable(self, form: Form, search: _Search, depth: int) -> Recipe | None:
        """Its recipe, if all that this draws on can be had."""
        if (number := form.recipe.number) not in search.recipes:
            search.recipes[number] = None  # For now, so that no chain leads in a circle.
            if search.approach is Approach.COPIES:
                is_cheap = form.is_patch and self.costs.of_forms([form]) < self.limit
            else:
                is_cheap = self.costs.of(form.recipe) < self.limit
            if is_cheap:
                recipe = await self.get_recipe(form)
                if await self._find_sources(recipe, search, depth + 1):
                    search.recipes[number] = recipe
        return search.recipes[number]

    def _rank(self, form: Form) -> tuple[bool, int]:
        """A patch that is only for updates goes last, since it may lead nowhere."""
        return form.is_patch and not form.needs, self.costs.of_forms(self._with_needs(form))

    def _with_needs(self, form: Form) -> set[Form]:
        found, queue = set(), [form]
        while queue:
            if (each := queue.pop()) not in found:
                found.add(each)
                queue += filter(None, map(self.forms.by_recipe.get, each.needs))
        return found


def _copy_of(content: Content, local: LocalBytes) -> Copy | None:
    """One that is as it was left, or else one that the user has touched."""
    whole = (c for c in local.copies(content.id) if c.verified is None and stamp_at(c.path))
    return local.unchanged_copy(content.id) or next(whole, None)


def _zeros(offset: int, length: int) -> bytes:
    return bytes(length)
