"""Which bundles are worth fetching, given all the files that jobs have yet to bring."""

from collections.abc import Container, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cachedaemon.cells.geometry import FULL_LEVEL
from cachedaemon.device.files.packed.costs import Costs
from cachedaemon.device.store.manifest_copy import ManifestCopy
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form, Forms


@dataclass(eq=False)
class _Job:
    contents: dict[int, Content]
    weighed: Forms | None = None
    chains: set[int] = field(default_factory=set)
    """Of those forms, the recipes of the chains that pay."""


class Demand:
    def __init__(self, catalog: ManifestCopy, costs: Costs) -> None:
        self._catalog, self._costs = catalog, costs
        self._jobs: list[_Job] = []

    @contextmanager
    def expecting(self, contents: Iterable[Content]) -> Iterator[None]:
        self._jobs.append(job := _Job({content.number: content for content in contents}))
        try:
            yield
        finally:
            self._jobs.remove(job)

    def of(self, form: Form, but: Container[int] = ()) -> int:
        """The bytes of a bundle's files that are expected, and not here yet."""
        lacking = {content for job in self._jobs for content in self._lacking(job, form)}
        return sum(content.size for content in lacking if content.number not in but)

    def is_in_chain(self, form: Form) -> bool:
        """After many editions, an old base has few of today's files, and each patch needs many
        bases. None of them pays alone, so they are weighed together."""
        forms = self._catalog.manifest.forms
        for job in self._jobs:
            if job.weighed is not forms:
                job.weighed, job.chains = forms, self._paying_chains(job, forms)
        return any(form.recipe.number in job.chains for job in self._jobs)

    def _paying_chains(self, job: _Job, forms: Forms) -> set[int]:
        groups: dict[int, set[int]] = {}
        for number, form in sorted(forms.by_recipe.items(), reverse=True):
            is_link = form.is_bundle and form.cached and form.needs
            if is_link and (number in groups or any(self._lacking(job, form))):
                linked = (groups.get(each, {each}) for each in (number, *form.needs))
                group = set[int]().union(*linked)
                groups |= dict.fromkeys(group, group)
        paying = set[int]()
        for group in {id(group): group for group in groups.values()}.values():
            links = list(filter(None, map(forms.by_recipe.get, group)))
            files = {content for form in links for content in self._lacking(job, form)}
            if self._costs.of_forms(links) < sum(content.size for content in files):
                paying |= group
        return paying

    def _lacking(self, job: _Job, form: Form) -> Iterator[Content]:
        expected = filter(None, map(job.contents.get, form.makes))
        return (c for c in expected if self._costs.local.level(c.id) < FULL_LEVEL)
