"""The denoising methods, each `run(problem, options) -> Estimate` (private)."""
