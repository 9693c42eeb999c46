from kiku.daemon.config.loading import load_config
from kiku.daemon.config.reloading import list_changed_keys


def test_key_that_the_old_file_left_at_its_default_counts_as_changed(tmp_path):
    (old := tmp_path / "old.toml").write_text("limits.max_streams = 3")
    (new := tmp_path / "new.toml").write_text("limits = {max_streams = 3, workers = 1}")
    assert list_changed_keys(load_config(old), load_config(new)) == ("limits.workers",)
