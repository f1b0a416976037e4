"""The one schema behind command lines, config files and keyword arguments (private).

Nothing here imports NumPy, so that `--help` and usage errors are quick.
"""
