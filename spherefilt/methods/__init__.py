"""The methods, each `run(problem, **settings) -> Estimate`, listed in `table` (private)."""
