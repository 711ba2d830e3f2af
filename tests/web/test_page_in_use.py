"""The page under real fingers, and with two people on one loop. One station serves all, with a loop for each test."""

import re
import time

import pytest
import pytest_asyncio
from playwright.async_api import expect

from steadyloop.records.entries import Entry
from tests.rig import tank
from tests.support import needs, until
from tests.web.browser import DESKTOP, PHONE, animations_stopped, drawn, open_tab, press, screen
from tests.web.server import serving

pytestmark = [needs("chromium"), pytest.mark.asyncio(loop_scope="module")]

LONG = "north_works_primary_settling_tank_sludge_return_level_{}_duty"
REMOTE = {"device": "plc", "table": "input", "address": 100, "type": "float32", "range": [0, 100], "ratio": 0.5}
FIXED = {"period": 0.2, "tuning": None, "gains": {"kp": -1, "ki": -0.1}}
LOOPS = {
    "taps": FIXED | {"alarms": {"low": 20}, "guard": {"low": 10}, "output": {"max_rate": 20}},
    "shared": FIXED,
    "slow": FIXED | {"mode": "manual", "output": {"max_rate": 1}},
    "ratio": FIXED | {"remote_setpoint": REMOTE, "mode": "cascade"},
    "typed": {},
    "back": {},
    "alone": FIXED | {"output": {"max_rate": 1}},
    **{LONG.format(number): FIXED | {"alarms": {"high": 40, "high_high": 45}} for number in (1, 2)},
}


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def site(tmp_path_factory):
    loops = {name: tank(2 * place, **keys) for place, (name, keys) in enumerate(LOOPS.items())}
    async with serving(tmp_path_factory.mktemp("station"), loops) as served:
        yield served


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def phone(browser):
    async with screen(browser, PHONE) as page:
        yield page


async def places(page):
    """The middle of everything in the dialog that can be pressed, by its text."""
    return await page.get_by_role("dialog").evaluate("""dialog => Object.fromEntries(
        [...dialog.querySelectorAll("button, input")].map(each => {
            const {x, y, width, height} = each.getBoundingClientRect();
            return [each.textContent, [x + width / 2, y + height / 2]];
        }))""")


async def enter(page, what, value):
    await press(page, what)
    await page.get_by_role("dialog").get_by_role("textbox").fill(str(value))


async def test_taps_land_where_the_keys_were_whatever_cautions_and_refusals_come(site, phone):
    await open_tab(phone, site, "trend", "taps")
    await phone.get_by_role("button", name="Setpoint").tap()
    dialog, keys = phone.get_by_role("dialog"), await places(phone)
    for key, seen in [("4", "past the guard"), ("Confirm", re.compile("guard.*A large move")), ("9", "down by 1.00")]:
        await phone.touchscreen.tap(*keys[key])
        await expect(dialog).to_contain_text(seen)
        assert await places(phone) == keys
    await phone.touchscreen.tap(*keys["Confirm"])
    await expect(dialog).to_have_count(0)
    assert site.loop("taps").setpoint == 49


async def test_a_confirmation_is_refused_once_someone_else_has_changed_what_it_showed(site, phone, browser):
    dialog, loop = phone.get_by_role("dialog"), site.loop("shared")
    async with screen(browser, DESKTOP) as other:
        for page in (phone, other):
            await open_tab(page, site, "trend", "shared")

        async def other_sets(value):
            await expect(other.get_by_role("button", name=loop.mode)).to_have_attribute("aria-pressed", "true")
            await expect(other.get_by_role("button", name="Setpoint")).to_contain_text(f"{loop.setpoint:.2f}")
            await enter(other, "Setpoint", value)
            await press(other, "Confirm")
            await expect(dialog).to_contain_text("has been changed since")

        await enter(phone, "Setpoint", 51)
        keys = await places(phone)
        await other_sets(25)
        confirm = dialog.get_by_role("button", name="Confirm")
        await confirm.click(trial=True)
        async with animations_stopped(phone):
            await phone.mouse.dblclick(*keys["Confirm"], delay=100)
            await expect(dialog).to_contain_text(re.compile(r"setpoint is now 25.*A large move: up by 26"))
            # The slowest double click: its second press comes half a second after the refusal.
            await confirm.evaluate("button => button.getAnimations().forEach(each => (each.currentTime += 500))")
            await phone.mouse.click(*keys["Confirm"])
            assert await confirm.is_enabled()  # which it is not while a change is on its way
        assert (loop.setpoint, await places(phone)) == (25, keys)
        await press(dialog, "Confirm")
        await until(lambda: loop.setpoint == 51)

        await site.post("mode", loop="shared", value="manual")
        await expect(phone.get_by_role("button", name="Manual")).to_have_attribute("aria-pressed", "true")
        await press(phone, "Auto")
        await other_sets(20)
        await press(dialog, "Confirm")
        await expect(dialog).to_contain_text("will control to 20.00")
        assert loop.mode == "manual"
        await press(dialog, "Cancel")


async def test_a_button_that_a_dialog_uncovers_takes_no_second_press(site, phone):
    await open_tab(phone, site, "trend", "slow")
    covered = phone.get_by_role("button", name="Raise")
    await covered.click(trial=True)
    await press(phone, "Setpoint")
    taken = await covered.evaluate("""button => new Promise(resolve => {
        const {x, y} = button.getBoundingClientRect(), dialog = document.querySelector("dialog");
        dialog.addEventListener("close", () => resolve(document.elementFromPoint(x + 9, y + 9) === button));
        const onCancel = new MouseEvent("click", {clientX: x + 9, clientY: y + 9});
        dialog.querySelector(".actions button").dispatchEvent(onCancel);
    })""")
    assert not taken


async def test_a_target_is_shown_until_it_is_reached_and_lower_never_lets_the_output_rise(site, phone):
    await open_tab(phone, site, "trend", "slow")
    await enter(phone, "Output", 90)
    await press(phone, "Confirm")
    await expect(phone.locator("#toast")).to_contain_text("has the target 90.00")
    await expect(phone.get_by_role("button", name="Output")).to_contain_text(re.compile(r"target 90.00\s*4\d\."))
    await press(phone, "Lower")
    await until(lambda: site.loop("slow").settings.operating.manual_output != 90)
    assert site.loop("slow").settings.operating.manual_output < site.bench.sample("slow").output


async def test_a_double_click_acknowledges_one_alarm_and_the_rest_survive_a_second_person(site, phone):
    async def waiting():
        return [alarm for alarm in await site.get("/api/alarms") if not alarm["acknowledged"]]

    await until(lambda: all(len(site.records.alarms.of(LONG.format(number))) >= 2 for number in (1, 2)))
    await phone.goto(f"{site.url}/#alarms")
    before, foot = await waiting(), phone.locator("footer")
    assert len(before) >= 4
    await foot.get_by_role("button").click(trial=True)
    box = await foot.get_by_role("button").bounding_box()
    # The second press comes as soon as the next alarm is there, which is the worst moment.
    taken = await phone.evaluate(
        """([x, y]) => new Promise(resolve => {
            const under = () => document.elementFromPoint(x, y), first = under();
            const look = () => (first.isConnected ? setTimeout(look) : resolve(under().tagName));
            look(first.click());
        })""",
        [box["x"] + 20, box["y"] + 20],
    )
    assert taken != "BUTTON" and len(await waiting()) == len(before) - 1

    await press(phone, "Acknowledge all shown")
    first = (await waiting())[0]
    await site.post("acknowledge", loop=first["loop"], alarm=first["alarm"])
    await press(phone.get_by_role("dialog"), "Confirm")
    await expect(phone.get_by_role("dialog")).to_have_count(0)
    assert not await waiting()


async def test_in_a_flood_all_shown_means_the_rows_that_have_been_drawn(site, browser):
    async def flood(route):
        live = await (await route.fetch()).json()
        alarms = [live["alarms"][0] | {"loop": f"tank_{number}", "acknowledged": False} for number in range(200)]
        await route.fulfill(json=live | {"alarms": alarms, "listed": 200, "unacknowledged": 200})

    await until(lambda: site.records.alarms.of(LONG.format(1)))
    async with screen(browser, DESKTOP) as page:
        await page.route("**/page/live*", flood)
        await page.goto(f"{site.url}/#loops")
        await expect(page.locator("footer")).to_contain_text("199 more")
        rows = await page.evaluate("""() => new Promise(resolve => {
            new MutationObserver((_, observer) => {
                const rows = document.querySelectorAll(".alarms tr:has(td)").length;
                if (!rows) return;
                observer.disconnect();
                document.querySelector(".toolbar button").click();
                resolve(rows);
            }).observe(document.body, {childList: true, subtree: true});
            location.hash = "alarms";
        })""")
        assert rows < 200
        await expect(page.get_by_role("dialog")).to_contain_text(f"Acknowledge {rows} alarms?")
        await page.unroute_all(behavior="ignoreErrors")


async def test_loops_shows_whole_names_and_shelved_alarms_and_back_keeps_its_filters(site, phone):
    name = LONG.format(2)
    for alarm in ("high", "high_high"):
        await site.post("shelve", loop=name, alarm=alarm, duration=600)
    await phone.goto(f"{site.url}/#loops")
    await phone.get_by_label("Find a loop").fill("level_2")
    await press(phone, "Abnormal")
    tile = phone.locator(".tile")
    await expect(tile).to_contain_text(re.compile(f"{name}.*High high \\(shelved\\)"))
    assert await tile.get_by_text(name).evaluate("text => text.scrollWidth <= text.clientWidth")
    await tile.click()
    await expect(phone.get_by_role("heading")).to_have_text(name)
    await phone.go_back()
    await expect(tile).to_have_count(1)
    await expect(phone.get_by_role("button", name="Abnormal")).to_have_attribute("aria-pressed", "true")


async def test_typed_values_outlive_another_s_change_a_visit_elsewhere_and_a_refresh(site, phone):
    await open_tab(phone, site, "tuning", "typed")
    deviation = phone.get_by_label("Deviation", exact=True)
    await deviation.fill("1.7")
    await site.post("draft", loop="typed", values={"alarms.high": 88})
    await site.post("retune", loop="typed")
    await expect(phone.locator(".gauge .number")).to_have_text(["88"])
    await expect(deviation).to_be_focused()
    await phone.route("**/page/live*", lambda route: route.abort())
    await expect(phone.get_by_role("button", name="Apply")).to_be_disabled()
    await phone.unroute("**/page/live*")
    await expect(phone.locator("#stale")).to_be_hidden()
    await expect(deviation).to_be_focused()
    await phone.get_by_role("link", name="Health").click()
    await phone.go_back()
    await expect(deviation).to_have_value("1.7")
    await phone.reload()
    await expect(deviation).to_have_value("1.7")
    await press(phone, "Revert")
    await expect(deviation).to_have_value("1")


async def test_going_back_shows_all_that_it_changes_and_is_refused_after_another_s_gains(site, phone):
    dialog, first = phone.get_by_role("dialog"), site.loop("back").settings.law
    await site.post("retune", loop="back", values={"limits.deviation": 2, "model.gain": -0.12})
    await open_tab(phone, site, "tuning", "back")
    await press(phone, "Previous gains")
    await expect(dialog).to_contain_text(re.compile(r"Process gain-0.12.*-0.1\s.*Deviation limit2\s%1\s%"))
    await site.post("gains", loop="back", kp=first.kp / 3)
    await press(dialog, "Apply")
    await expect(dialog.get_by_role("alert")).to_contain_text("changed meanwhile")
    assert site.loop("back").settings.law.kp == first.kp / 3
    await press(dialog, "Cancel")

    async def lose_the_answer(route):
        await route.fetch()
        await route.abort()

    await phone.route("**/api/retune", lose_the_answer, times=1)
    await press(phone, "Apply")
    await press(dialog, "Retune")
    await expect(dialog.get_by_role("alert")).to_contain_text("may or may not have been done")
    await press(dialog, "Cancel")


async def test_a_plan_that_comes_after_its_loop_was_left_asks_nothing(site, phone):
    held = []
    await open_tab(phone, site, "tuning", "back")
    await phone.route("**/page/plan/*", lambda route: held.append(route), times=1)
    await press(phone, "Apply")
    await until(lambda: held)
    await open_tab(phone, site, "trend", "shared")
    await expect(phone.get_by_role("heading")).to_have_text("shared")
    await held[0].continue_()
    await expect(phone.locator("#toast")).to_contain_text("Nothing was applied to back")
    await expect(phone.get_by_role("dialog")).to_have_count(0)


async def test_the_focus_stays_with_its_loop_when_a_list_shifts(site, phone):
    await site.post("setpoint", loop="typed", value=50.1)
    await phone.goto(f"{site.url}/#events?kinds=change")
    link = phone.get_by_role("row").filter(has_text="to 50.1 %").get_by_role("link", name="typed")
    await link.focus()
    await site.post("setpoint", loop="back", value=50.2)
    await expect(phone.locator(".sentence").first).to_contain_text("to 50.2 %")
    await expect(link).to_be_focused()

    await phone.goto(f"{site.url}/#loops?find=a")
    tile = phone.locator(".tile[href$=alone]")
    await tile.focus()
    for mode, before in [("manual", 0), ("auto", 1)]:
        await site.post("mode", loop="alone", value=mode)
        await expect(phone.locator(".tile[href$=back] ~ .tile[href$=alone]")).to_have_count(before)
        await expect(tile).to_be_focused()


async def test_the_guard_and_the_model_are_each_put_in_force_alone_under_typed_gains(site, phone):
    dialog, loop = phone.get_by_role("dialog"), site.loop("alone")
    await open_tab(phone, site, "tuning", "alone")
    for label, text in {"Gain": "0.2", "Guard low": "49.9", "Guard high": "50.1"}.items():
        await phone.get_by_label(label, exact=True).fill(text)
    await press(phone.get_by_role("group", name="Guard"), "Use alone")
    await expect(dialog).to_contain_text(re.compile("guard holds a load of only.*Largest load.*gains stay"))
    await press(dialog, "Apply")
    await expect(dialog).to_have_count(0)
    assert (loop.settings.applied["guard.high"], loop.settings.applied["model.gain"]) == (50.1, -0.1)

    await press(phone.get_by_role("group", name="Model"), "Use alone")  # which has the wrong sign for these gains
    await expect(phone.get_by_role("alert").filter(has_text=re.compile("unstable|sign|must be"))).to_be_visible()
    await phone.keyboard.press("Escape")
    await phone.get_by_label("Gain", exact=True).fill("-0.2")
    await press(phone.get_by_role("group", name="Model"), "Use alone")
    await press(dialog, "Apply")
    await until(lambda: loop.settings.applied["model.gain"] == -0.2)
    assert (loop.settings.law.kp, loop.settings.law.ki) == (-1, -0.1)


async def test_a_past_trend_has_its_date_and_live_goes_back_to_the_chosen_span(site, phone):
    await open_tab(phone, site, "trend", "taps")
    await until(lambda: drawn(phone, "range"))
    await phone.locator("canvas").drag_to(
        phone.locator("canvas"), source_position={"x": 200, "y": 50}, target_position={"x": 220, "y": 50}
    )
    await expect(phone.locator(".caption")).to_have_text(re.compile(r"\d{4}-\d\d-\d\d .* to "))
    await press(phone, "Live")
    await expect(phone.locator(".caption")).to_have_count(0)
    start, end = await drawn(phone, "range")
    assert end - start == pytest.approx(60)


async def test_every_event_of_one_instant_is_reached_and_a_refresh_keeps_the_place(site, phone):
    now = time.time()
    for number in range(230):
        site.records.audit.add(Entry(now, "change", "taps", "night", "web", "setpoint", "", str(number)))
    await phone.goto(f"{site.url}/#events")
    await expect(phone.get_by_label("Show events up to")).to_be_visible()
    await phone.get_by_label("Person").fill("night")
    await phone.keyboard.press("Enter")

    async def shows(first, last):
        texts = [f"Setpoint set to {number} %." for number in range(first, last - 1, -1)]
        await expect(phone.locator(".sentence")).to_have_text(texts)

    await shows(229, 130)
    for button, first, last in [("Older", 129, 30), ("Older", 29, 0), ("Newer", 129, 30)]:
        await press(phone, button)
        await shows(first, last)
    await phone.reload()
    await shows(129, 30)
    async with phone.expect_download() as download:
        await press(phone, "CSV")
    assert (await (await download.value).path()).read_text().count(",night,") == 230
