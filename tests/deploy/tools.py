"""Running the deployment's commands with a pip that has no index and none of this computer's settings."""

import os
import subprocess

OFFLINE = {key: value for key, value in os.environ.items() if not key.startswith(("PIP_", "GIT_", "PYTHONPATH"))} | {
    "PIP_CONFIG_FILE": os.devnull,
    "PIP_NO_INDEX": "1",
    "PIP_NO_CACHE_DIR": "1",
    "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this one backwards: 0 builds with the hatchling that is there
}


def run(*command, env=OFFLINE, **options):
    return subprocess.run(list(map(str, command)), env=env, capture_output=True, text=True, timeout=170, **options)


def succeed(*command, **options):
    result = run(*command, **options)
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout
