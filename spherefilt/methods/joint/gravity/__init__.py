"""A blind filter for a stack of monthly gravity fields.

`model` has the model and its filter: `stripes` is its noise, `parts` its signal and `timeline` its
terms. `start` makes a first guess, `fitting` learns the rest, and `steps` finds earthquakes.
`filtering` is what the pipeline calls.
"""

FEWEST = 6  # months

_TABLES = 24  # held at once, each of L² complex numbers a month
_MATRICES = 12  # held at once, each of L³ real numbers


def memory(months: int, bandlimit: int) -> float:
    """The bytes that learning needs."""
    return bandlimit**2 * (16.0 * _TABLES * months + 8.0 * _MATRICES * bandlimit)
