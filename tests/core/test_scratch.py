import os

from cascade.common.scratch import scratch_folder, sweep_scratch


def test_scratch_folders_of_the_dead_are_swept(tmp_path):
    with scratch_folder(str(tmp_path)) as living:
        dead = living.with_name(f"{living.name}x")
        dead.mkdir()
        for folder in (living, dead):
            os.utime(folder, (0, 0))
        with scratch_folder(str(tmp_path)):
            assert living.exists() and not dead.exists()
    assert not list(tmp_path.iterdir())


def test_a_folder_abandoned_a_moment_ago_is_swept_and_one_in_use_is_not(tmp_path):
    with scratch_folder(str(tmp_path)) as in_use:
        abandoned = tmp_path / "covrage-scratch-abandoned"
        abandoned.mkdir()
        for folder in (in_use, abandoned):
            (folder / "upload").touch()
        sweep_scratch(str(tmp_path))
        assert list(tmp_path.glob("*/upload")) == [in_use / "upload"]
