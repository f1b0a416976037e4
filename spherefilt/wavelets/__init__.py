"""Scale-discretised wavelets: kernels, analysis and synthesis (private)."""
