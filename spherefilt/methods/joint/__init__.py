"""Denoising the layers of a stack together: `shared` for maps, `gravity` for monthly fields.

Each takes an `Observation` for each layer, and gives an `Estimate` for each.
"""
