import math
import re
import subprocess

import pytest
import yaml
from prometheus_client.parser import text_string_to_metric_families

from steadyloop.station.requests import Change
from steadyloop.terms.messages import Timing
from steadyloop.terms.signals import Cause, Kind
from tests.records.bench import OPERATOR, T0, recording, sample
from tests.support import ROOT, needs

RULES = ROOT / "deploy/prometheus/alerts.yml"
NAME = "Tänk 1"


@pytest.fixture
async def text(tmp_path):
    async with recording(tmp_path, names=(NAME, "idle"), loop={"alarms": {"high": 80}}) as (station, records):
        station.take_timings([Timing((NAME,), 10, 2, (3, 0, 6, *[0] * 9, 1), 1.5, (4,))])
        for loop, refusal in ((NAME, None), (NAME, "no"), ("nowhere", "no")):
            station.record(Change(T0, OPERATOR, loop, "retune", refusal=refusal))
        kinds = [Kind.PV, Kind.PV, None, Kind.CASCADE, None, Kind.OUTPUT, None]
        station.take_samples([sample(T0, 85.5, loop=NAME, causes=(Cause(k, "", ""),) if k else ()) for k in kinds])
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(type(station), "scan_running", True)
            return (await records.metrics()).decode()


def values(text, loop=NAME):
    samples = [each for family in text_string_to_metric_families(text) for each in family.samples]
    return {
        " ".join(
            [each.name.removeprefix("steadyloop_"), *(v for k, v in each.labels.items() if k != "loop")]
        ): each.value
        for each in samples
        if each.labels.get("loop", loop) == loop
    }


def test_values_and_counts(text):
    expected = {
        "pv": 85.5,
        "setpoint": 50,
        "output": 40,
        "mode": 1,
        "state": 0,
        "fault": 0,
        "faults_total": 2,
        "alarm_active high medium": 1,
        "alarms_unacknowledged": 1,
        "alarms_total": 1,
        "scans_total": 10,
        "scan_overruns_total": 2,
        "io_errors_total": 4,
        "scan_lateness_seconds_bucket 0.00025": 3,
        "scan_lateness_seconds_bucket 1.0": 9,
        "scan_lateness_seconds_count": 10,
        "scan_lateness_seconds_sum": 1.5,
        "retunes_total": 1,
        "retunes_refused_total": 1,
        "refusals_total": 2,
    }
    assert {name: values(text)[name] for name in expected} == expected
    assert math.isnan(values(text, "idle")["pv"]) and "nowhere" not in text


async def test_a_stopped_scan_gives_no_stale_values(tmp_path, monkeypatch):
    async with recording(tmp_path) as (station, records):
        station.take_samples([sample()])
        monkeypatch.setattr(type(station), "scan_running", False)
        found = values((await records.metrics()).decode(), "level")
    assert found["scan_running"] == 0 and math.isnan(found["pv"])


def test_the_rules_and_the_manual_name_only_metrics_that_exist(text):
    served = set(re.findall(r"^steadyloop_\w+", text, re.MULTILINE))
    named = set(re.findall(r"steadyloop_\w+", RULES.read_text()))
    assert len(named) > 10 and named <= served | {"steadyloop_health_cycling"}  # no loop here cycles
    manual = (ROOT / "docs/records.md").read_text(encoding="utf-8")
    assert set(re.findall(r"steadyloop_\w+", manual)) == set(re.findall(r"# TYPE (steadyloop_\w+)", text))


def promtool(*arguments, **options):
    done = subprocess.run(["promtool", *arguments], capture_output=True, text=True, timeout=120, **options)
    assert done.returncode == 0, done.stdout + done.stderr


@needs("promtool")
def test_promtool_accepts_the_metrics_and_the_rules(text):
    promtool("check", "metrics", input=text)
    promtool("check", "rules", RULES)


def lateness(bound):
    series = 'steadyloop_scan_lateness_seconds_bucket{loop="a",le="%s",@}'
    buckets = {series % le: "0+600x800" if float(le) >= bound else "0x800" for le in ("0.01", "0.05", "0.1", "+Inf")}
    return buckets | {'steadyloop_period_seconds{loop="a",@}': "0.1x800"}


SCANS = {'steadyloop_scans_total{loop="a",@}': "0+600x800"}
HEALTHY = {
    "up{@}": "1x800",
    "steadyloop_scan_running{@}": "1x800",
    "process_start_time_seconds{@}": "5x10 6x790",
    'steadyloop_storage_failing{file="history",@}': "0x800",
    "steadyloop_notify_failing{@}": "0x800",
    "steadyloop_refusals_total{@}": "0+1x800",
    'steadyloop_scan_overruns_total{loop="a",@}': "0+1x800",
    'steadyloop_io_errors_total{loop="a",@}': "0+1x800",
    'steadyloop_fault{loop="a",@}': "0x800",
    'steadyloop_limits_broken_total{loop="a",@}': "3x800",
    'steadyloop_mode{loop="a",@}': "0x600 1x200",
    'steadyloop_alarm_active{loop="a",alarm="high",priority="medium",@}': "1x5",
    'steadyloop_health_cycling{loop="shelved",cause="tuning",@}': "1x800",
    'steadyloop_health_noise_exceeded{loop="a",@}': "0x700 1x100",
    **SCANS,
    **lateness(0.01),
}
TROUBLE = {
    "SteadyloopDown": {"up{@}": "0x800"},
    "SteadyloopScanStopped": {"steadyloop_scan_running{@}": "0x800"},
    "SteadyloopRestarting": {"process_start_time_seconds{@}": "0+60x800"},
    "SteadyloopNotifyFailing": {"steadyloop_notify_failing{@}": "1x800"},
    "SteadyloopStorageFailing": {'steadyloop_storage_failing{file="history",@}': "1x800"},
    "SteadyloopManyRefusals": {"steadyloop_refusals_total{@}": "0+20x800"},
    "SteadyloopScansMissed": {'steadyloop_scan_overruns_total{loop="a",@}': "0+10x800"},
    "SteadyloopScansLate": lateness(0.1),
    "SteadyloopUrgentAlarm": {'steadyloop_alarm_active{loop="a",alarm="bad_pv",priority="high",@}': "1x800"},
    "SteadyloopLastingAlarm": {'steadyloop_alarm_active{loop="a",alarm="high",priority="medium",@}': "1x800"},
    "SteadyloopCycling": {
        'steadyloop_health_cycling{loop="a",cause="stiction",@}': "1x800",
        'steadyloop_alarm_active{loop="a",alarm="oscillation",priority="low",@}': "1x800",
    },
    "SteadyloopNoisySensor": {'steadyloop_health_noise_exceeded{loop="a",@}': "1x800"},
    "SteadyloopIoErrors": {'steadyloop_io_errors_total{loop="a",@}': "0+10x800"},
    "SteadyloopLimitBroken": {'steadyloop_limits_broken_total{loop="a",@}': "0x700 1x100"},
    "SteadyloopLeftInManual": {'steadyloop_mode{loop="a",@}': "0x800"},
}


@needs("promtool")
def test_each_rule_fires_on_its_own_trouble_and_on_no_other(tmp_path):
    rules = [rule["alert"] for group in yaml.safe_load(RULES.read_text())["groups"] for rule in group["rules"]]
    assert set(rules) == set(TROUBLE)
    # One host for each trouble, named after the alert that it should raise, and one that is well.
    series = [
        {"series": name.replace("@", f'job="steadyloop",instance="{host}"'), "values": points}
        for host, trouble in (TROUBLE | {"well": {}}).items()
        for name, points in (HEALTHY | trouble).items()
    ]
    check = {
        "expr": 'count by (alertname, instance) (ALERTS{alertstate="firing"})',
        "eval_time": "725m",
        "exp_samples": [{"labels": f'{{alertname="{rule}",instance="{rule}"}}', "value": 1} for rule in rules],
    }
    test = {"interval": "1m", "input_series": series, "promql_expr_test": [check]}
    file = tmp_path / "test.yml"
    file.write_text(yaml.safe_dump({"rule_files": [str(RULES)], "evaluation_interval": "5m", "tests": [test]}))
    promtool("test", "rules", file)
