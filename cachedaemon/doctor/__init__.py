"""The checks of `cachedaemon doctor`. None of them changes anything.

May import `host`, and the device's options and settings.
"""
