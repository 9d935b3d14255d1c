"""How a file divides into blocks, generations and cells.

Only a file's last block and last cell can be short. A set of one block's cells is an integer
mask, in which bit `n` stands for cell `n`.
"""

from collections.abc import Iterator

# With IPv6, UDP and our largest header, a cell fills a 1,492-byte MTU (PPPoE) exactly.
CELL_BYTES = 1344
BLOCK_CELLS = 256
BLOCK_BYTES = BLOCK_CELLS * CELL_BYTES
# The work for each byte of a linear combination grows with the generation.
GENERATION_CELLS = 64
GENERATION_BYTES = GENERATION_CELLS * CELL_BYTES
GENERATION_MASK = (1 << GENERATION_CELLS) - 1
MASK_BYTES = BLOCK_CELLS // 8
FULL_LEVEL = BLOCK_CELLS

# A packet names its recipients in 64 bits, and a cell of a portion in 16.
MAX_SEATS = 64
MAX_PORTION_CELLS = 1 << 16
# A deck of caches that are dealt together is at most as large as a round.
MAX_SLOTS = MAX_SEATS
# The header has room for this many indices.
MAX_MEMBERS = 32


def cell_count(size: int) -> int:
    return -(-size // CELL_BYTES)


def block_count(size: int) -> int:
    return -(-size // BLOCK_BYTES)


def block_size(size: int, block: int) -> int:
    """The bytes in one block of a file of `size` bytes."""
    return min(BLOCK_BYTES, size - block * BLOCK_BYTES)


def all_cells(length: int) -> int:
    """The mask of every cell in a block of `length` bytes."""
    return (1 << cell_count(length)) - 1


def mask_size(length: int, mask: int) -> int:
    """The bytes in the cells of `mask`, in a block of `length` bytes."""
    padding = -length % CELL_BYTES if mask >> (cell_count(length) - 1) else 0
    return mask.bit_count() * CELL_BYTES - padding


def bits(mask: int) -> Iterator[int]:
    """The positions of the set bits, lowest first."""
    while mask:
        lowest = mask & -mask
        yield lowest.bit_length() - 1
        mask ^= lowest


def runs(mask: int) -> Iterator[tuple[int, int]]:
    """Each stretch of set bits as (first, one past the last), lowest first."""
    edges = bits(mask ^ mask << 1)
    return zip(edges, edges, strict=True)


def cells_of(block: bytes | bytearray, mask: int) -> bytes:
    """The cells of `mask`, end to end."""
    return b"".join(block[first * CELL_BYTES : last * CELL_BYTES] for first, last in runs(mask))
