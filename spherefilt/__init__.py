"""Remove noise from maps on the sphere."""

__version__ = "1.0.0"
