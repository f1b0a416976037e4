"""--joint: layers are prepared and finished as single maps, and estimated together."""
