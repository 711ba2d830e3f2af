"""What people are told, in virtual time."""

from steadyloop.alarms.news import QUIET, News
from tests.records.bench import OPERATOR, make_station, sample, silent
from tests.records.test_alarms import TEN, Panel, shelve


class Reader(Panel):
    def __init__(self, folder, **keys):
        super().__init__(folder, **keys)
        self.news = News(self.alarms)
        self.alarms.listeners.append(self.news.hear)

    def read(self, now=0.0):
        return [note.text for note in self.news.notes(now)]


def test_an_alarm_is_told_once_with_its_advice_and_again_when_it_clears(tmp_path):
    panel = Reader(tmp_path, high_high=90)
    panel.scan(95)
    assert panel.read() == [
        "High alarm on level: high_high. The PV reached 95 %, above its high-high level of 90 %. "
        "Look at the process and the state."
    ]
    assert panel.read() == []
    panel.scan(50, 11)
    assert panel.read() == ["The alarm on level: high_high has cleared."]
    assert panel.read(2 * QUIET) == [] and not panel.news.told


def test_an_alarm_that_came_and_went_between_two_looks_is_told(tmp_path):
    panel = Reader(tmp_path, high_high=90)
    panel.scan(95), panel.scan(50, 11)
    assert [text.split()[0] for text in panel.read()] == ["High", "The"]


def test_a_chattering_alarm_is_summed_up(tmp_path):
    panel, texts = Reader(tmp_path, high_high=90), []
    for turn in range(100):
        for half, pv in enumerate((95, 50)):
            panel.scan(pv, 11)
            texts += panel.read(20 * turn + 10 * half)
    assert len(texts) == 5 and "keeps coming and going" in texts[-1]
    assert panel.read(1980 + QUIET) == []
    assert panel.read(2000 + QUIET) == ["The alarm on level: high_high has cleared. It was raised 100 times."]
    panel.scan(95)
    assert "keeps" not in panel.read(3000)[0]


async def test_a_shelved_alarm_is_told_only_when_it_comes_off_the_shelf(tmp_path):
    panel = Reader(tmp_path, high_high=90)
    await shelve(panel, OPERATOR, "level", "high_high", 60)
    for pv in (95, 50, 95):
        panel.scan(pv, 11)
        assert panel.read() == []
    await shelve(panel, OPERATOR, "level", "high_high", 0)
    assert len(panel.read()) == 1
    edited, _ = make_station(tmp_path)
    panel.station.reload(edited.config, {"level": edited.loops["level"].settings})
    assert panel.read() == ["The alarm on level: high_high has been switched off."]


def test_a_silent_device_is_one_note_unless_it_grows_more_urgent(tmp_path):
    panel = Reader(tmp_path, names=TEN)
    panel.station.take_samples([silent(loop) for loop in TEN[:9]])
    [text] = panel.read()
    assert "The device plc does not answer" in text and all(loop in text for loop in TEN[:9])
    panel.station.take_samples([silent(TEN[9])])
    assert panel.read() == []
    panel.station.take_samples([sample(loop=loop) for loop in TEN] * 11)
    [text] = panel.read()
    assert text.endswith("has cleared.")

    for name, word in (("not_stored", "Medium"), ("bad_pv", "High")):
        panel.alarms.report("tank0", name, "no answer", devices=["spare"])
        assert [text.split()[0] for text in panel.read()] == [word]
