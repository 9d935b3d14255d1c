"""Measurements of cachedaemon, and the test network and sites that they run on."""
