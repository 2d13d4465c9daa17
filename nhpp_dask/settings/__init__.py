"""The one definition of each setting. Flags, job files and the Python functions are all checked here.

A group's docstring is its heading in `--help`.
"""
