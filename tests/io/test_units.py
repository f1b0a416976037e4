import pytest

from spherefilt.io.units import conversion_factor, power_factor


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        ("K_CMB", "uK", 1e6),
        ("mK,thermodynamic", "Kcmb", 1e-3),
        ("mK, antenna", "uK_RJ", 1e3),
        ("muK", "µK", 1),
        ("km", "meters", 1e3),
        ("hPa", "Pa", 100),
        ("MJy/sr", "Jy/sr", 1e6),
        ("widgets", "widgets", 1),
        ("K_CMB", "K_RJ", None),
        ("m", "K", None),
        ("", "", None),
        ("unknown", "unknown", None),
        ("((", "m", None),
    ],
)
def test_amplitudes(source, target, factor):
    assert conversion_factor(source, target) == pytest.approx(factor)


@pytest.mark.parametrize(
    ("source", "target", "factor"),
    [
        *(
            (unit, "K_CMB", 1e-12)
            for unit in ("uK^2", "muK2", "µK²", "μK**2", "UK^2", "ΜK²", "uK^2 sr")
        ),
        *((unit, "mK,thermodynamic", 1e6) for unit in ("Kcmb^2", "(K_CMB)^2", "K^2_CMB")),
        (r"$\mu{\rm K}^2$", "microkelvin", 1),
        ("km^2", "m", 1e6),
        ("(MJy/sr)^2", "Jy/sr", 1e12),
        ("m/s^2", "m/s", None),
        ("uK", "K", None),
        ("uK^2", "", None),
    ],
)
def test_powers(source, target, factor):
    assert power_factor(source, target) == (factor and pytest.approx(factor, rel=1e-9, abs=0))
