"""Simulated observations, and comparisons of methods on them (private)."""
