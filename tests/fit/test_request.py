"""What a fit makes of its arguments."""

from hy2jax.fit.request import gain_request, pointing_request


def test_remote_workers_get_absolute_paths_and_built_in_names(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("fit.toml", "orbit.sp3", "site.geojson"):
        (tmp_path / name).touch()
    options = {"ephemeris": "orbit.sp3", "surface": "earth"}
    moved = pointing_request("HY-2B", "fit.toml", None, None, ["amazon", "site.geojson"], options).for_another_folder()
    assert (moved.instrument, moved.settings.surface) == ("HY-2B", "earth")
    assert (moved.corrections, moved.settings.ephemeris) == (tmp_path / "fit.toml", tmp_path / "orbit.sp3")
    assert moved.targets == ["amazon", tmp_path / "site.geojson"]


def test_the_next_command_repeats_every_option():
    request = gain_request(
        None, {"roll_deg": 1}, None, None, None, ("my winds.nc", "tables", 0.0, 0.1), {"model": "paper"}
    )
    assert request.command(["l1a"], ["gain_db", "rotary_cos_db"]) == (
        "hy2jax fit-gain l1a --corrections FILE --winds 'my winds.nc' --gmf tables --wind-error 0.0 --model paper "
        "--free gain_db,rotary_cos_db -o refit.toml"
    )
