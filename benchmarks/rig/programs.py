"""Starting, watching and stopping the programs that are measured."""

import re
import subprocess
import sys
import tempfile
import time
from contextlib import contextmanager
from pathlib import Path

import psutil

ROOT = Path(__file__).parent.parent.parent
_LONGEST = 300  # s, after which a program ends by itself, even if the benchmark was killed
_PATIENCE = 240  # s


class Program:
    def __init__(self, arguments, log):
        self.started = time.monotonic()
        command = [sys.executable, "-m", *map(str, arguments)]
        # Linux shares the cores out by session, and in service no two of these programs would be in the same one.
        self.process = psutil.Popen(command, stdout=log, stderr=log, cwd=ROOT, start_new_session=True)
        self._log = Path(log.name)

    @property
    def log(self):
        return self._log.read_text()

    def until(self, condition):
        while not (result := condition()):
            if self.process.poll() is not None or time.monotonic() > self.started + _PATIENCE:
                raise RuntimeError(f"{' '.join(self.process.args)} did not get going:\n{self.log[-2000:]}")
            time.sleep(0.05)
        return result

    def address(self, server):
        """Waits until the server listens."""
        return self.until(lambda: re.search(rf"{server}: listening at (\S+)\n", self.log))[1]

    def _family(self):
        return [self.process, *self.process.children(recursive=True)]

    def cpu(self):
        """Seconds used so far by each process, the program's own first."""
        return [sum(process.cpu_times()[:2]) for process in self._family()]

    def megabytes(self):
        """The resident memory of each process, the program's own first."""
        return [process.memory_info().rss / 1e6 for process in self._family()]


@contextmanager
def running(module, *arguments):
    with tempfile.NamedTemporaryFile() as log:
        program = Program([module, *arguments, "--duration", _LONGEST], log)
        try:
            yield program
        finally:
            if program.process.poll() is None:
                program.process.terminate()
                try:
                    program.process.wait(15)
                except (psutil.TimeoutExpired, subprocess.TimeoutExpired):
                    program.process.kill()
                    program.process.wait()


def steadyloop(path):
    return running("steadyloop", "run", path)


def script(port, *options, loops=1, period=0.1):
    return running("benchmarks.baselines.script", port, "--loops", loops, "--period", period, *options)
