"""Denoising the layers of a stack together: `shared` for maps, `gravity` for monthly fields.

Each has a `run` that takes a `Observation` for each layer, and gives an `Estimate` for each.
"""
