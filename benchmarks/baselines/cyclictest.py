"""The kernel's floor: how late `cyclictest`, from rt-tests, wakes."""

import re
import shutil
import subprocess

import numpy as np

from benchmarks.rig.realtime import PRIORITY, core


def why_not():
    """Why it cannot run here, or None."""
    if not shutil.which("cyclictest"):
        return "it is not installed (Debian's rt-tests has it)"
    trial = subprocess.run(_command(0.001, 1, realtime=False), capture_output=True, text=True)
    return " ".join((trial.stderr + trial.stdout).split()) if trial.returncode else None


def lateness(period, seconds, *, realtime):
    """In seconds, for each cycle."""
    command = _command(period, round(seconds / period), realtime)
    printed = subprocess.run(command, capture_output=True, text=True, check=True, start_new_session=True).stdout
    return np.array(re.findall(r"^ *0: *\d+: *(\d+)$", printed, re.MULTILINE), float) / 1e9


def _command(period, cycles, realtime):
    # Without --default-system it would keep the cores out of their idle states, which steadyloop does not.
    command = ["cyclictest", "--default-system", "--verbose", "--nsecs", f"--interval={round(period * 1e6)}"]
    scheduling = [f"--priority={PRIORITY}", f"--affinity={core()}", "--mlockall"] if realtime else ["--policy=other"]
    return [*command, f"--loops={cycles}", *scheduling]
