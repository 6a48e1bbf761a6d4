import pytest


@pytest.fixture(autouse=True)
def in_a_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("lqrjax.cli._run.start_jax", lambda states, report: None)  # no cache in the user's home
    monkeypatch.setattr("lqrjax.io._ahead.CHEAP_STATES", 0)  # without that cache, both threads would compile
