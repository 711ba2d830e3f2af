"""The keys that belong to drivers: those of devices, and those that locate a point on one."""

from functools import cache
from typing import Any, TypeVar

from steadyloop.config import spelling
from steadyloop.config.device import DeviceConfig
from steadyloop.config.errors import Keys, nearest, no_such, shown
from steadyloop.config.output import IN_PLACE_OF_A_POINT, Output
from steadyloop.config.point import Address, OnOff, Point
from steadyloop.config.sections import UNKNOWN, Validator, keys_of
from steadyloop.terms.wording import listed

A = TypeVar("A", bound=Address)


def installed_drivers() -> dict[str, Any]:
    """The entry points, by name. None of them is imported yet."""
    from importlib.metadata import entry_points  # slow, and a file without devices has no need of it

    return {entry.name: entry for entry in entry_points(group="steadyloop.drivers")}


@cache
def load_driver(entry: Any) -> type[DeviceConfig]:
    driver = entry.load()
    if not (isinstance(driver, type) and issubclass(driver, DeviceConfig) and hasattr(driver, "location")):
        raise TypeError(f"{entry.value} is not a DeviceConfig with a location")
    return driver


class Equipment:
    """A file's `devices`. One with errors is UNKNOWN, and its points are still checked if its driver is known."""

    def __init__(self, validator: Validator, devices: dict[str, Any]) -> None:
        self.devices: dict[str, DeviceConfig] = dict.fromkeys(devices, UNKNOWN)
        self.heartbeats: dict[str, Address] = {}
        self.horns: dict[str, OnOff] = {}
        #: Whether the points now in hand are those of a loop that only watches.
        self.watched = False
        self._validator = validator
        self._errors = validator.errors
        self._drivers: dict[str, type[DeviceConfig]] = {}
        installed = installed_drivers() if devices else {}
        for name, data in devices.items():
            if not isinstance(data, dict):
                self._errors.add(("devices", name), "must be a section of keys, starting with driver")
            elif driver := self._driver(name, data, installed):
                self._device(name, data | {"driver": driver})

    def _driver(self, name: str, data: dict[str, Any], installed: dict[str, Any]) -> str | None:
        keys, typed = ("devices", name, "driver"), data.get("driver")
        driver = next((known for known in installed if spelling.word(known) == spelling.word(str(typed))), None)
        if "driver" not in data:
            self._errors.misspelt_as(keys[:2], data, ["driver"])
            self._errors.add(keys, f"is missing; use {listed(sorted(installed))}")
        elif driver is None:
            meant = nearest(str(typed), tuple(installed))
            hint = f"; did you mean {meant}?" if meant else ""
            self._errors.add(keys, f"must be {listed(sorted(installed))}, not {shown(typed)}{hint}")
        else:
            try:
                self._drivers[name] = load_driver(installed[driver])
            except Exception as error:  # a third party's import can raise anything
                self._errors.add(keys, f"{driver} cannot be loaded: {error}; reinstall its package")
                return None
        return driver

    def _device(self, name: str, data: dict[str, Any]) -> None:
        heartbeat, alarm = data.pop("heartbeat", None), data.pop("alarm", None)
        keys = ("devices", name)
        self.devices[name] = self._validator.whole(self._drivers[name], data, keys, beside=["heartbeat", "alarm"])
        if point := self._own_point(Address, heartbeat, name, "heartbeat"):
            self.heartbeats[name] = point
        if horn := self._own_point(OnOff, alarm, name, "alarm"):
            self.horns[name] = horn

    def _own_point(self, section: type[A], data: Any, name: str, key: str) -> A | None:
        """A point that belongs to the device itself, and to no loop."""
        keys = ("devices", name, key)
        if isinstance(data, dict):
            if data.get("device", name) != name:
                self._errors.add((*keys, "device"), f"must be left out: the {key} is on {name}")
            return self._validator.sound_part(section, self.point(section, data | {"device": name}, keys), keys)
        if data is not None and spelling.switch(data) is not False:
            known = listed(keys_of(self._drivers[name].location), "and")
            self._errors.add(keys, f"must be a section with the keys of a point on this device: {known}")
        return None

    def point(self, section: type[Address], data: Any, keys: Keys) -> Any:
        """A point's keys, with those of its driver gathered into `location`."""
        if not isinstance(data, dict):
            return data
        own_keys = keys_of(section)
        own = {key: value for key, value in data.items() if key in own_keys}
        rest = {key: value for key, value in data.items() if key not in own_keys}
        device = data.get("device")
        if device is None:
            self._without_device(section, own, rest, keys)
            return own
        own["location"] = UNKNOWN
        if not isinstance(device, str) or device not in self.devices:
            own["device"] = UNKNOWN
            if ("devices",) not in self._errors.explained:
                self._errors.add((*keys, "device"), no_such("device", device, self.devices))
        if driver := self._drivers.get(own["device"]):
            location = self._validator.whole(driver.location, rest, keys, beside=own_keys)
            is_number = issubclass(section, Point) and not own.get("pulse") and location is not UNKNOWN
            own["location"] = location.as_number() if is_number else location
        else:
            self._errors.misspelt_as(keys, rest, own_keys.keys() - own.keys())
        own |= {key: UNKNOWN for key in own_keys if (*keys, key) in self._errors.explained}
        if section is Output:
            self._require_safe(own, keys)
        return own

    def _require_safe(self, own: dict[str, Any], keys: Keys) -> None:
        if "safe" not in own and not self.watched:
            self._errors.add(
                (*keys, "safe"), "is missing; use hold, or the value to write on a lasting fault and on stop"
            )

    def _without_device(self, section: type[Address], own: dict[str, Any], rest: dict[str, Any], keys: Keys) -> None:
        located = [key for driver in self._drivers.values() for key in keys_of(driver.location)]
        instead = next((key for key in IN_PLACE_OF_A_POINT if own.get(key)), None)
        for key in rest:
            if key not in located:
                self._errors.unknown_key((*keys, key), keys_of(section), own)
            elif instead:
                self._errors.add((*keys, key), f"must be left out: an output with `{instead}` is on no device")
        if self.devices and instead in ("pumps", "motor"):
            self._require_safe(own, keys)
        if (
            self.devices
            and not instead
            and self._errors.explained.isdisjoint((*keys, key) for key in IN_PLACE_OF_A_POINT)
        ):
            self._errors.add((*keys, "device"), f"is missing; use {listed(list(self.devices)[:10])}")
