"""Removing a beam B from an estimate b of the sky as the beam shows it."""
