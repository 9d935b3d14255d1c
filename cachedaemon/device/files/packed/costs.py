"""What the link would have to carry for some blocks, given what the site has."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

from cachedaemon.cells.geometry import all_cells, block_count, block_size, mask_size
from cachedaemon.device.contents.local_bytes import LocalBytes
from cachedaemon.protocol.contents import Content
from cachedaemon.protocol.forms import Form

_SAMPLED_BLOCKS = 64


@dataclass
class Costs:
    local: LocalBytes
    held_nearby: Callable[[Content, int], int]

    def of_block(self, content: Content, block: int) -> int:
        length = block_size(content.size, block)
        if mask := all_cells(length) & ~self.local.held(content.id, block):
            mask &= ~self.held_nearby(content, block)
        return mask_size(length, mask)

    def of_blocks(self, content: Content, blocks: Sequence[int]) -> int:
        """Of many blocks it is an estimate, from some at even steps."""
        sample = blocks[:: -(-len(blocks) // _SAMPLED_BLOCKS) or 1]
        total = sum(self.of_block(content, block) for block in sample)
        return total * len(blocks) // max(1, len(sample))

    def of(self, content: Content) -> int:
        return self.of_blocks(content, range(block_count(content.size)))

    def of_forms(self, forms: Iterable[Form]) -> int:
        return sum(self.of(part) for form in forms for part in form.parts)
