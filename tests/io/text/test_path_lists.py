from spherefilt.io.text.path_lists import read_paths


def test_a_list_from_a_spreadsheet_or_a_readme(tmp_path):
    (tmp_path / "odd,").touch()
    (tmp_path / "list").write_text('```csv\nsep=,\na.fits,,\n"",\n"b, c.fits",\nodd,\n```\n')
    assert [path.name for path in read_paths(tmp_path / "list")] == ["a.fits", "b, c.fits", "odd,"]
