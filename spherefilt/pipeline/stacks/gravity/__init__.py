"""Stacks of monthly gravity fields.

`months` checks that they belong together, `denoising` filters them, and `result` gives the outputs.
`saved` applies a filter that was kept, and `low_degrees` puts in the technical notes' coefficients.
"""
