"""A catalog folder and its scanner, driven by hand."""

import threading
import time
from contextlib import ExitStack, closing

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachedaemon.protocol.contents import block_hash, content_id
from cachedaemon_origin.catalog.folder_source import FolderSource
from cachedaemon_origin.catalog.ledger import Ledger
from cachedaemon_origin.catalog.publisher import Publisher
from cachedaemon_origin.catalog.scanner import Scanner
from cachedaemon_origin.catalog.withdrawals import Withdrawals
from cachedaemon_origin.selection import Selection
from cachedaemon_origin.settings import OriginSettings
from tests.rig import PATIENCE

KEY = Ed25519PrivateKey.from_private_bytes(bytes(32))


class Folder(ExitStack):
    """A watched catalog and its publisher. Files named in `busy` have not settled."""

    def __init__(self, root, state):
        super().__init__()
        self.root, self.state = root, state
        self.opened, self.editions, self.busy = [], [], set()
        self.heard = threading.Event()

    def write(self, files):
        for path, data in files.items():
            (self.root / path).parent.mkdir(parents=True, exist_ok=True)
            (self.root / path).write_bytes(data)

    def start(self, settle=0, **patterns):
        self.close()
        self.state.mkdir(exist_ok=True)
        selection = Selection(**patterns)
        source = self.source = FolderSource(self.root, settle, self.state, selection)
        self.watcher = source._watcher
        open_, is_being_written = source.open, source.is_being_written
        source.open = lambda item: self.opened.append(item.path) or open_(item)
        source.is_being_written = lambda item: item.path in self.busy or is_being_written(item)
        ledger = self.enter_context(closing(Ledger(self.state / "catalog.db")))
        self.publisher = Publisher(ledger, KEY, lambda: None)
        settings = OriginSettings(state=self.state, catalog=self.root, **patterns)
        self.withdrawals = Withdrawals(ledger, settings)
        self.scanner = Scanner(source, self.publisher, selection.accepts, settle, self.withdrawals)
        return self.refresh()

    def watch(self):
        self.enter_context(self.source.watch(self.heard.set))
        self.refresh()

    def refresh(self, thorough=False, withdraw=False):
        self.scan = self.scanner.refresh(False, thorough, withdraw)
        self.editions.append(self.publisher.edition)
        return {path: e.content.id for path, e in self.publisher.edition.manifest.entries.items()}

    def reaches(self, files):
        wait_until(lambda: self.refresh() == ids(files))


def ids(files):
    return {path: content_id(len(data), block_hash(data)) for path, data in files.items()}


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)
