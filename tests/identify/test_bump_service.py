"""A bump test on a running loop."""

import pytest

from tests.rig import bench, tank, write_config
from tests.support import until


def heater():
    plant = {"kind": "first_order", "gain": 1.5, "time_constant": 0.8, "dead_time": 0.1}
    loop = tank(period=0.02, model=None, tuning=None, mode="manual", simulation={"plant": plant, "noise": 0.1})
    loop["output"] = loop["output"] | {"limits": [0, 46]}
    return loop


async def test_it_keeps_the_outputs_limits_and_drafts_the_model_and_the_noise(tmp_path):
    async with bench(write_config(tmp_path, {"heat": heater()})) as b:
        loop, samples = b.station.loops["heat"], []
        await until(lambda: loop.sample and loop.sample.output is not None)
        start = loop.sample.output
        b.station.on_samples.append(samples.extend)
        await b.do("bump_test", step=20, band=6, loop="heat")
        await until(lambda: not loop.bump_test.running, timeout=90)
        assert loop.bump_test.message.startswith("Done: kind first_order, gain 1.")
        assert (min(one.output for one in samples), max(one.output for one in samples)) == (start, 46)
        assert loop.settings.draft["model.gain"] == pytest.approx(1.5, rel=0.15)
        assert loop.settings.draft["noise"] == pytest.approx(0.1, rel=0.25)


async def test_a_reload_may_remove_the_loop_under_test(tmp_path):
    async with bench(write_config(tmp_path, {"heat": heater(), "level": tank(4)})) as b:
        loop, config, updates = b.station.loops["heat"], b.station.config, []
        await until(lambda: loop.sample and loop.sample.output is not None)
        await b.do("bump_test", step=5, band=6, loop="heat")
        await until(lambda: loop.sample.bump_test)
        b.station.on_update.append(updates.append)
        b.station.reload(config.model_copy(update={"loops": {"level": config.loops["level"]}}), {})
        for listener in b.station.on_samples:
            if getattr(listener, "__self__", None) is b.commands.bump_tests:
                listener([loop.sample])  # one that was on its way
        await b.commands.bump_tests.finish(loop, "done")
        assert not updates
