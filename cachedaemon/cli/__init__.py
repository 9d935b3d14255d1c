"""The command line, one file for each verb.

May import the rest of the core.
"""
