from tests.origin.remote.conftest import short_pauses, stack, upstream

__all__ = ["short_pauses", "stack", "upstream"]
