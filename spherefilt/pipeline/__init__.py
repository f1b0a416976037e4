"""Whole jobs, from checked options and files to results (private).

The command line, the Python interface and the studies all go through here.
"""
