"""What one map shows of its own noise: the level, spikes, and whether a model holds."""
