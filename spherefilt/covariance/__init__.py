"""Signal and noise models, and their estimation from data (private)."""
