"""What a fit makes of its arguments."""

from hy2jax.fit.request import request_of


def test_remote_workers_get_absolute_paths_and_built_in_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("fit.toml", "orbit.sp3", "site.geojson"):
        (tmp_path / name).touch()
    options = {"ephemeris": "orbit.sp3", "surface": "earth"}
    moved = request_of(
        False, "HY-2B", "fit.toml", None, options, targets=["amazon", "site.geojson"]
    ).for_another_folder()
    assert (moved.instrument, moved.settings.surface) == ("HY-2B", "earth")
    assert (moved.corrections, moved.settings.ephemeris) == (tmp_path / "fit.toml", tmp_path / "orbit.sp3")
    assert moved.targets == ["amazon", tmp_path / "site.geojson"]


def test_the_next_command_repeats_every_option():
    ocean = {"winds": "my winds.nc", "gmf": "tables", "wind_error": 0.0}
    request = request_of(True, None, {"roll_deg": 1}, None, {"model": "paper"}, optimizer="adam", **ocean)
    assert request.command(["l1a"], ["gain_db", "rotary_cos_db"]) == (
        "hy2jax fit-gain l1a --corrections FILE --winds 'my winds.nc' --gmf tables --wind-error 0.0 --optimizer adam "
        "--model paper --free gain_db,rotary_cos_db -o refit.toml"
    )
