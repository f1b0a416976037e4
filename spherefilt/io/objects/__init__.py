"""Objects of xarray and pyshtools, read by their own conventions and given back in kind.

Neither library is imported unless one of its objects is met.
"""
