"""What measurements and tests run on: a network of namespaces, and sites of real processes.

It drives the product through the command line.
"""
