"""The manual's links, files, commands and programs work as they are printed."""

import asyncio
import re
import shlex
import subprocess
import sys
from itertools import pairwise

import pytest
import typer.main

from steadyloop.config.load import load_config
from steadyloop.interfaces.cli import build_app
from tests.end_to_end.site import get, post
from tests.rig import running
from tests.support import ROOT, cli, free_port, needs, until

PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *ROOT.glob("docs/*.md")]
}
FENCE = re.compile(r"^```(\w*)\n(.*?)^```", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    return [text for kind, text in FENCE.findall(PAGES[page]) if kind == language]


def commands(page):
    lines = [
        line.removeprefix("$ ")
        for kind in ("sh", "console")
        for text in blocks(page, kind)
        for line in text.splitlines()
    ]
    return [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("steadyloop ")]


def anchors(text):
    headings = re.findall(r"^#+ (.*)", FENCE.sub("", text), re.MULTILINE)
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!https?:)([^)\s]+)\)", FENCE.sub("", PAGES[page])):
        name, _, anchor = target.partition("#")
        path = (ROOT / page).parent / name if name else ROOT / page
        assert path.exists(), target
        assert not anchor or anchor in anchors(path.read_text(encoding="utf-8")), target


def test_the_readme_lists_every_page():
    assert set(re.findall(r"docs/[\w-]+\.md", PAGES["README.md"])) == set(PAGES) - {"README.md"}


def test_every_command_and_flag_that_is_named_exists_and_every_one_is_documented():
    real = typer.main.get_command(build_app()).commands
    flags = {
        name: {flag for p in command.params for flag in p.opts if flag[:2] == "--"} for name, command in real.items()
    }
    for text in PAGES.values():
        for name, rest in re.findall(
            r"(?:^(?:\$ )?|`)steadyloop ([a-z]+)(?=[ `])([^`#|\n]*)", "\n".join(code(text)), re.M
        ):
            assert set(re.findall(r"--[a-z-]+", rest)) <= flags[name] | {"--help"}, name + rest
    manual = "".join(PAGES.values())
    assert [(name, flag) for name in flags for flag in flags[name] if flag not in manual] == []


def code(text):
    return [body for kind, body in FENCE.findall(text) if kind in ("sh", "console")] + re.findall(
        r"`[^`\n]+`", FENCE.sub("", text)
    )


def whole_files():
    for page in PAGES:
        for place, text in enumerate(blocks(page, "yaml")):
            if text.startswith("version: 1") and "driver: files" not in text:
                yield pytest.param(text, id=f"{page}-{place}")


@pytest.mark.parametrize("text", list(whole_files()))
def test_whole_files_load(tmp_path, text):
    (tmp_path / "plant.yaml").write_text(text, encoding="utf-8")
    assert load_config(tmp_path / "plant.yaml").config.loops


@pytest.mark.parametrize(
    "page",
    [
        page
        for page in PAGES
        if any("import" in text and "tune" in text and "asyncua" not in text for text in blocks(page, "python"))
    ],
)
def test_python_examples_run(page):
    program = "\n".join(blocks(page, "python"))
    result = subprocess.run([sys.executable, "-W", "error", "-c", program], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr


FREE_PORTS = "opcua: {port: 0}\nweb: {port: 0}\n"


@needs("curl")
async def test_the_readme_and_the_clients_of_the_manual(tmp_path):
    (tmp_path / "tank.yaml").write_text(blocks("README.md", "yaml")[0] + FREE_PORTS, encoding="utf-8")
    tune, simulate, live = commands("README.md")
    assert "deviation" in cli(*tune, cwd=tmp_path, check=True).stdout
    assert (tmp_path / "tank.html").exists()
    assert "limits kept" in cli(*simulate, cwd=tmp_path, check=True).stdout
    async with running(*live, cwd=tmp_path) as run:
        program = blocks("docs/opcua.md", "python")[0].replace("opc.tcp://127.0.0.1:4840", run.opcua)
        script = blocks("docs/operating.md", "sh")[0].replace("http://127.0.0.1:8080", run.web)
        await until(lambda: live_value(run, "pv"))
        assert "True Accepted" in subprocess.check_output([sys.executable, "-c", program], text=True)
        subprocess.run(["sh", "-ec", script], check=True, capture_output=True)
        assert await live_value(run, "setpoint") == 52


async def live_value(run, key):
    return (await get(f"{run.web}/api/loops"))["level"][key]


async def test_the_first_loop_from_init_to_a_calm_valve_and_an_exported_file(tmp_path):
    """On the guide's own tank with its noise, but with time running twice as fast."""
    guide, path = PAGES["docs/first-loop.md"], tmp_path / "tank.yaml"
    init, check, live, export, simulate, typed = commands("docs/first-loop.md")

    async def run_it(command):
        return (await asyncio.to_thread(cli, *command, cwd=tmp_path, check=True, stdin=subprocess.DEVNULL)).stdout

    await run_it(init)
    text = path.read_text(encoding="utf-8")
    assert "noise: 0.1\n" in text and all(line in text for line in blocks("docs/first-loop.md", "yaml")[0].splitlines())
    faster = {"200 ms": "100 ms", "gain: -0.05, dead_time: 1 s": "gain: -0.1, dead_time: 0.5 s"}
    for old, new in (faster | {"# max_rate: 5": "max_rate: 10", "port: 502": f"port: {free_port()}"}).items():
        assert old in text
        text = text.replace(old, new)
    path.write_text(text + "opcua: false\nweb: {port: 0}\n", encoding="utf-8")
    step, deviation, move, rate = map(float, re.findall(r"^\| \*\*.*\| (\d+) \|$", guide, re.MULTILINE))
    async with running("plant", path, servers=[], ready="plc: "):
        assert "every point reads well" in await run_it(check)
        async with running(*live, cwd=tmp_path, servers=["web"]) as run:
            await until(lambda: live_value(run, "pv"))
            await post(run, "bump_test", step=10, band=5)
            await run.wait_for("bump_test_ended")
            assert "Done: kind integrating" in run.log()
            limits = {"limits.deviation": deviation, "limits.output": move, "limits.output_rate": 2 * rate}
            await post(run, "draft", values={"load_step": step} | limits)
            await post(run, "retune")
            await post(run, "setpoint", value=50)
            await post(run, "mode", value="auto")
            await run_it(export)
            assert "limits kept" in await run_it([*simulate, "--csv", "run.csv"])
            assert "kp -2, ki -0.05" in await run_it(typed)
    loop = load_config(path).config.loops["level"]
    assert (loop.mode, loop.setpoint, loop.pv.filter) == ("auto", 50, 0)
    assert loop.pv.noise == pytest.approx(0.1, rel=0.25)
    at_rest = [float(line.split(",")[4]) for line in (tmp_path / "run.csv").read_text().splitlines()[-100:]]
    assert sum(abs(b - a) for a, b in pairwise(at_rest)) < 3  # with no filter, these gains would travel over 20
