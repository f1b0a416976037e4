"""The manual's examples run as they are written."""

from benchmarks import manual


def test_measuring_on_draws(tmp_path):
    manual.run(manual.ROOT / "docs" / "measuring.md", tmp_path)
    assert len(list(tmp_path.glob("draws/clean_*.fits"))) == 16
    assert (tmp_path / "measuring.png").stat().st_size > 10_000
