"""A driver whose points are numbers in files."""

import asyncio
from pathlib import Path

from steadyloop import DeviceConfig, Fault, Location


class File(Location):
    file: str


class FilesDevice(DeviceConfig):
    location = File
    folder: Path

    def open(self, shared):
        return FilesDriver(self.folder)


class FilesDriver:
    def __init__(self, folder):
        self.folder = folder

    def reader(self, locations):
        paths = [self.folder / location.file for location in locations]
        return lambda: asyncio.to_thread(lambda: [read(path) for path in paths])

    def writer(self, locations):
        paths = [self.folder / location.file for location in locations]
        return lambda values: asyncio.to_thread(lambda: list(map(write, paths, values)))

    async def close(self):
        pass


def read(path):
    try:
        return float(path.read_text())
    except (OSError, ValueError):
        return Fault(f"{path} holds no number: check the sensor", answered=True)


def write(path, value):
    try:
        if value is not None:
            path.write_text(f"{value}\n")
    except OSError:
        return Fault(f"{path} cannot be written: check its permissions", answered=True)
