"""The checks of `cachedaemon doctor`. None of them changes anything."""
