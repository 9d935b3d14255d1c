"""Coded rounds on a shared link, as a supplier."""
