"""Rounds on a shared link: who is in them, their packets, and their pace.

May import `catalog`.
"""
