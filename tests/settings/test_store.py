import random
import sqlite3
import subprocess
import sys
import tempfile
from contextlib import closing
from pathlib import Path

import pytest

from steadyloop.config.load import load_config
from steadyloop.control.law import Law
from steadyloop.control.models import Integrating
from steadyloop.settings.edits import stored_edits
from steadyloop.settings.record import encode
from steadyloop.settings.settings import restore, to_record
from steadyloop.settings.store import Store, StoreError, sole_instance
from steadyloop.terms.messages import Operating
from tests.rig import write_config
from tests.support import ROOT

HERE = Path(__file__).parent
RECORDS = {"level": {"setpoint": 61.25}, "it's; --": {"setpoint": 2}}


@pytest.fixture
def store(tmp_path):
    store = Store(tmp_path / "state")
    store.save(RECORDS)
    return store


def test_a_save_replaces_only_its_own_records(store):
    store.save({"level": {"setpoint": 1}})
    assert store.load() == RECORDS | {"level": {"setpoint": 1}}


@pytest.mark.parametrize(
    ("damage", "kept"),
    [
        (lambda data: data[:5000], []),
        (lambda data: b"", []),
        (lambda data: data[:8192], ["level", "it's; --"]),
        (lambda data: data.replace(b"61.25", b"91.25"), ["it's; --"]),
        (lambda data: data.replace(b"level{", b"lever{"), ["level", "it's; --"]),
        (lambda data: random.Random(1).randbytes(len(data)), []),
        (lambda data: bytes(len(data)), []),
        (lambda data: data[:4096] + bytes(len(data) - 4096), []),
    ],
)
def test_a_damaged_store_gives_its_sound_records_until_a_save_sets_it_aside(store, caplog, damage, kept):
    damaged = damage(store.path.read_bytes())
    for _ in range(2):
        store.path.write_bytes(damaged)
        for reader in (Store(store.path.parent), store):  # the scan, and then the service
            assert reader.load() == {name: RECORDS[name] for name in kept} and reader.damage
        store.save(RECORDS)
    assert [path.read_bytes() for path in store.path.parent.glob("state.db.damaged-*")] == [damaged] * 2
    assert "set aside" in caplog.text
    assert store.load() == RECORDS and not store.damage


def test_no_changed_byte_changes_or_loses_a_record_in_silence(store):
    whole, choose = store.path.read_bytes(), random.Random(2)
    used = [place for place in range(len(whole)) if any(whole[place : place + 4]) and not 60 <= place < 64]
    for place in used:
        store.path.write_bytes(whole[:place] + bytes([whole[place] ^ 1 << choose.randrange(8)]) + whole[place + 1 :])
        records = store.load()
        assert all(RECORDS[name] == record for name, record in records.items()), place
        assert records == RECORDS or store.damage, place


@pytest.mark.parametrize("witness", ["audit.db", "history.db", "state.db.damaged-20260101T000000Z", None])
def test_a_missing_store_is_a_first_start_only_in_a_folder_that_never_had_one(tmp_path, witness):
    (tmp_path / (witness or "notes.txt")).touch()
    store = Store(tmp_path)
    assert store.load() == {} and bool(store.damage) == bool(witness)


@pytest.mark.parametrize("damage", [Path.unlink, lambda path: path.write_bytes(b""), lambda p: p.write_text("x" * 999)])
def test_a_store_that_is_destroyed_under_a_running_station_is_written_again_whole(store, damage):
    damage(store.path)
    store.save({"level": {"setpoint": 1}})
    assert Store(store.path.parent).load() == RECORDS | {"level": {"setpoint": 1}}


def test_a_newer_store_is_refused_and_left_as_it_is(store):
    with closing(sqlite3.connect(store.path)) as db:
        db.execute("PRAGMA user_version = 2")
    before = store.path.read_bytes()
    for use in (store.load, lambda: store.save(RECORDS)):
        with pytest.raises(StoreError, match="newer steadyloop"):
            use()
    assert store.path.read_bytes() == before
    assert list(store.path.parent.iterdir()) == [store.path]


def test_format_1_opens_whole(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.db")) as db:
        db.executescript((HERE / "format_1.sql").read_text())
    settings = restore(load_config(HERE / "format_1.yaml").config, Store(tmp_path).load())["level"]
    assert settings.operating == Operating("manual", 61.5, 33.0)
    assert (settings.applied["limits.deviation"], settings.draft["limits.deviation"]) == (0.8, 0.7)
    assert settings.law == Law("smith", -9.5, -3.25, model=Integrating(-0.1, 0.05), predictor_filter=0.4)


def test_every_kind_of_loop_that_the_first_release_stored_comes_back_with_no_tuning(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.db")) as db:
        db.executescript((HERE / "first_release.sql").read_text())
    config, store = load_config(HERE / "first_release.yaml").config, Store(tmp_path)
    records, warnings = store.load(), []
    settings = restore(config, records, lambda *warning: warnings.append(warning))
    assert settings.keys() == records.keys() and not (warnings or store.damage or stored_edits(config, records))
    for name, record in records.items():
        assert settings[name].operating == Operating(record["mode"], record["setpoint"], record["manual_output"])
        assert encode(settings[name].law) == record["law"]
        assert settings[name].applied.items() >= record["applied"].items()
        assert settings[name].draft.items() >= record["draft"].items()
    store.save({name: to_record(config, name, each) for name, each in settings.items()})
    assert restore(config, Store(tmp_path).load()) == settings


def test_all_that_the_second_release_stored_comes_back_with_no_tuning(tmp_path):
    with closing(sqlite3.connect(tmp_path / "state.db")) as db:
        db.executescript((HERE / "second_release.sql").read_text())
    config, records, warnings = load_config(HERE / "second_release.yaml").config, Store(tmp_path).load(), []
    settings = restore(config, records, lambda *warning: warnings.append(warning))
    assert not warnings and not any(each.needs_tuning for each in settings.values())
    assert settings["typed"].previous
    assert settings["relay"].operating.memory["output"]["left"] == [records["relay"]["held_share"]] * 2
    for name, old in records.items():
        new = to_record(config, name, settings[name])
        keys = ("mode", "setpoint", "ratio", "applied", "draft", "law", "manual_output")
        assert {key: new[key] for key in keys} == {key: old[key] for key in keys}
        assert all(new["previous"][key] == old["previous"][key] for key in ("applied", "law") if old["previous"])


def test_a_store_that_is_swapped_for_another_is_written_again_whole(tmp_path):
    Store(tmp_path / "other").save({"level": {"setpoint": 1}})
    (store := Store(tmp_path)).save({"level": {"setpoint": 2}})
    (tmp_path / "other/state.db").replace(store.path)
    store.save({"flow": {"setpoint": 3}})
    assert Store(tmp_path).load() == {"level": {"setpoint": 2}, "flow": {"setpoint": 3}}
    [aside] = tmp_path.glob("state.db.damaged-*")
    aside.replace(tmp_path / "other/state.db")
    assert Store(tmp_path / "other").load() == {"level": {"setpoint": 1}}


def test_a_second_instance_is_refused_until_the_first_is_gone(tmp_path):
    with sole_instance(tmp_path), pytest.raises(StoreError, match="already running"), sole_instance(tmp_path):
        pass
    with sole_instance(tmp_path):
        pass


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
def test_a_hundred_kills_lose_no_acknowledged_change(tmp_path):
    command = [sys.executable, "-m", "tests.settings.killer", write_config(tmp_path), "100"]
    lines = subprocess.run(command, capture_output=True, text=True, check=True, cwd=ROOT).stdout.splitlines()
    rounds = [tuple(map(float, line.split())) for line in lines]
    assert len(rounds) == 100
    # One more than was acknowledged may have been stored.
    assert all(stored - acknowledged in (0, 1 / 1024) for acknowledged, stored in rounds)
    assert not list(tmp_path.glob("state/*damaged*"))


@pytest.mark.skipif(sys.platform != "linux", reason="needs /dev/shm")
def test_a_deleted_folder_is_made_again_behind_a_link_but_not_on_another_disk(tmp_path):
    (link := tmp_path / "state").symlink_to(real := tmp_path / "real")
    real.mkdir()
    with sole_instance(link) as hold, tempfile.TemporaryDirectory(dir="/dev/shm") as other_disk:
        real.rmdir()
        hold()
        assert real.is_dir()
        link.unlink()
        link.symlink_to(other_disk)
        with pytest.raises(StoreError, match="has gone"):
            hold()
