"""When a measurement counts as different: by how many standard deviations, and by what factor."""

SIGNIFICANT = 3.0  # standard deviations
SURE = 4.0  # the same, for a test that is made many times: chance passes it once in 16,000
CLOSE = 1.1  # in variance: a model that is off by no more costs a filter under 0.1 dB
PLAIN = 1.25  # in variance: a difference that no slight fault of a measurement explains
MEDIAN_SQUARE = 0.455  # of a Gaussian of unit variance
