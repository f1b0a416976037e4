"""Text however it was saved: tables of numbers, configs, path lists and results."""
