"""Taking the slot that a coordinating origin deals, as this cache's seed."""

import logging
import sqlite3

from cachedaemon.cells.seeds import scheme_of, seed_from, word_of
from cachedaemon.coding.placement import prepare
from cachedaemon.device.contents.cache import Cache
from cachedaemon.device.contents.former_cache import FormerCache
from cachedaemon.host.network.origin_client import NETWORK_ERRORS, OriginClient, network_cause
from cachedaemon.host.tasks import in_thread
from cachedaemon.host.troubles import Troubles
from cachedaemon.protocol.encoding import decode
from cachedaemon.protocol.messages import Seed, SlotRequest, from_mask, to_word

log = logging.getLogger(__name__)

_ANSWER_BYTES = 256


class SlotTaker:
    def __init__(self, cache: Cache, former: FormerCache, troubles: Troubles) -> None:
        self.on_offer = False
        """Whether the present origin deals slots."""
        self._cache, self._former, self._troubles = cache, former, troubles

    async def ask(self, client: OriginClient, filling: bool) -> bool:
        """Says whether the seed has changed. After a failure it stays, until the next time."""
        cache, trouble, before = self._cache, None, self._cache.seed
        request = SlotRequest(
            scheme_of(before), to_word(word_of(before)), not cache.holdings, filling
        )
        try:
            if self.on_offer:
                async with client.request("slot", request) as body:
                    packed = b""
                    while more := await body.read(_ANSWER_BYTES - len(packed)):
                        packed += more
                answer = decode(packed, Seed)
                seed = seed_from(answer.scheme, from_mask(answer.word))
                await in_thread(prepare, seed)
                if seed != cache.seed and (filling or not cache.holdings):
                    self._former.change_seed(seed)
                    log.info("the cache now fits together with the others of this site")
        except NETWORK_ERRORS as error:
            trouble = network_cause(error)
        except sqlite3.Error as error:
            trouble = str(error)
        self._troubles.set("slot", trouble and f"cannot coordinate the cache yet: {trouble}")
        return cache.seed != before
