"""Reading and writing files, and settling their conventions (private)."""
