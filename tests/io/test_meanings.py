import numpy as np
import pytest

from spherefilt.io import meanings
from spherefilt.io.meanings import Meaning


@pytest.mark.parametrize(
    ("name", "unit", "stated", "meaning"),
    [
        ("ERR", "", "", Meaning.SIGMA),
        ("tosStderr", "", "", Meaning.SIGMA),
        ("STAT", "", "", Meaning.VARIANCE),
        ("error_variance", "Jy/beam", "", Meaning.VARIANCE),
        ("inverse_variance", "", "", Meaning.WEIGHT),
        ("N_OBS", "", "", Meaning.HITS),
        ("DQ", "", "", Meaning.FLAGS),
        ("UNCERT", "", "StdDevUncertainty", Meaning.SIGMA),
        ("UNCERT", "", "VarianceUncertainty", Meaning.VARIANCE),
        ("UNCERT", "", "InverseVariance", Meaning.WEIGHT),
        ("x", "", "air_temperature standard_error", Meaning.SIGMA),
        ("x", "", "air_temperature status_flag", Meaning.FLAGS),
        ("x", "mJy/beam", "", Meaning.SIGMA),
        ("x", "(mJy/beam)**2", "", Meaning.VARIANCE),
        ("x", "1/(Jy/beam)^2", "", Meaning.WEIGHT),
        ("terrain", "m", "", None),
    ],
)
def test_meaning_comes_from_statement_name_or_unit(name, unit, stated, meaning):
    assert meanings.of(name, unit, "Jy/beam", stated) is meaning


def test_a_weight_becomes_a_variance_in_the_unit_of_the_data():
    variance = meanings.as_variance(np.array([4.0, 0]), Meaning.WEIGHT, "mK-2", "K")
    np.testing.assert_allclose(variance, [0.25e-6, np.nan])
