"""The methods, each `run(obs, **settings) -> Estimate`, listed in `table` (private)."""
