"""Running many tasks, on any number of processes and nodes, so that none is lost (private).

Nothing here imports NumPy, since a worker must set its thread count first.
"""
