"""The kinds of noise, and their estimation from the data (private)."""
