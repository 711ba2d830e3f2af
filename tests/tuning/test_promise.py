"""Whenever `tune` says that the limits are kept, a run of the design step keeps them."""

from tests.tuning.promise import trial


def test_limits_that_are_called_kept_are_kept(tmp_path):
    results = {seed: trial(seed, tmp_path) for seed in range(24)}
    assert {seed: result for seed, result in results.items() if result[1]} == {}
    assert sum(said == "limits kept" for said, _ in results.values()) >= 6


def test_the_trial_catches_a_tuner_that_is_blind_to_max_rate(tmp_path, monkeypatch):
    monkeypatch.setattr("steadyloop.config.output.Output.clamps", lambda output: ())
    assert "deviation" in trial(8, tmp_path)[1]
