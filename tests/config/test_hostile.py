"""No file gives a traceback, and none takes much time or memory to refuse."""

import functools
import random
import re
import subprocess
import sys

import pytest

from steadyloop.config import equipment
from steadyloop.config.load import ConfigError
from tests.config.files import PLANT, TANK, load
from tests.support import ROOT

LAUGHS = "a0: &a0 [x, x]\n" + "".join(f"a{n}: &a{n} [{f'*a{n - 1}, ' * 9}]\n" for n in range(1, 12))
TOO_MUCH = {
    "larger than 5 MB": "# padding\n" * 500_001,
    "more than 600,000 keys and values": LAUGHS,
    "aliases included": "a0: &a0 {x: y}\n"
    + "".join(f"a{n}: &a{n} {{<<: [{f'*a{n - 1}, ' * 9}]}}\n" for n in range(1, 9)),
    "nested more than 20 levels": "a: " + "[" * 1_000_000,
    "levels deep": "a0: &a0 x\n" + "".join(f"a{n}: &a{n} [*a{n - 1}]\n" for n in range(1, 500)),
    "no complete &anchor": "a: &a [*a]",
    "longer than 1000 characters": "a: " + "9" * 1_000_000,
    "more than 5,000 entries": "a: [" + "0," * 900_000,
    "the rest of the file was not checked": "loops:\n" + "".join(f"  a{n}: {{}}\n" for n in range(3000)),
}

UNDER_A_CAP = """
import resource, sys
from steadyloop.config.load import ConfigError, load_config
resource.setrlimit(resource.RLIMIT_AS, (300_000_000,) * 2)
resource.setrlimit(resource.RLIMIT_CPU, (30, 30))
for path in sys.argv[1:]:
    try:
        load_config(path)
    except ConfigError as error:
        print(str(error).splitlines()[-1])
"""


@pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's cap on memory")
def test_past_a_limit_under_a_cap_on_memory(tmp_path):
    paths = [tmp_path / f"{number}.yaml" for number in range(len(TOO_MUCH))]
    for path, text in zip(paths, TOO_MUCH.values(), strict=True):
        path.write_text(text)
    printed = subprocess.check_output([sys.executable, "-c", UNDER_A_CAP, *paths, "/dev/zero"], text=True)
    for expected, message in zip([*TOO_MUCH, "larger than"], printed.splitlines(), strict=True):
        assert expected in message


VALUES = [
    *("", "~", "0", "-1", "1e308", "1e-320", "-1e308", "inf", "0,5", "1:30", "20%", "9" * 400, "true", "hold", "é"),
    *("[]", "{}", "[1]", "[[1], {a: b}]", "[1, 0]", "{a: b}", "{kind: tank}", "{kind: []}", "{loop: flow}"),
    *("{loop: []}", "{env: []}", "{file: .}", "*point", "level", "plc", "scada", "cascade", "flexible", '"\\0"'),
]
SIGNS = [*"\t\n :,-#&*!|>'\"%@[]{}?\\\u00a0“”\u2028\x00", "<<: ", "---\n", "\n  "]


def mutated(text, chance):
    for _ in range(chance.choice([1, 1, 2, 4])):
        lines, at = text.split("\n"), chance.randrange(len(text))
        values = list(re.finditer(r"(?<=: )(\{[^{}\n]*\}|\[.*?\]|[^,{}\n]+)|(?<=:)(\n {4,}.*)+", text))
        keys, line = list(re.finditer(r"\w+(?=:)", text)), chance.randrange(len(lines))
        match chance.randrange(8):
            case 0:
                text = text[:at] + chance.choice(SIGNS) + text[at + chance.randrange(3) :]
            case 1:
                text = "\n".join(lines[:line] + lines[line + 1 :])
            case 2:
                text = "\n".join([*lines[:line], chance.choice(lines), *lines[line:]])
            case 3:
                key = chance.choice(keys)
                text = text[: key.start()] + chance.choice(keys)[0] + text[key.end() :]
            case _:
                value = chance.choice(values)
                text = f"{text[: value.start()]} {chance.choice(VALUES)}{text[value.end() :]}"
    return text


@pytest.mark.parametrize("seed", range(4))
def test_mutated_files_give_a_result_or_plain_messages(tmp_path, monkeypatch, seed):
    monkeypatch.setattr(equipment, "installed_drivers", functools.cache(equipment.installed_drivers))  # half the time
    samples = [TANK, PLANT, *(path.read_text(encoding="utf-8") for path in sorted(ROOT.glob("config/*.yaml")))]
    chance, refused = random.Random(seed), []
    for _ in range(250):
        text = mutated(chance.choice([chance.choice(samples), PLANT]), chance)
        try:
            config = load(tmp_path, text)
        except ConfigError as error:
            refused.append(str(error))
        else:
            assert all(loop.problem() or loop.fixed_law() or loop.mode == "manual" for loop in config.loops.values())
    assert 125 < len(refused) < 250
    for message in "\n".join(refused).split("\n"):
        assert re.search(r"plant\.yaml:\d+: \S", message)
        assert not re.search(r"Input should|discriminator|Value error|pydantic|object at|function-", message)
