"""Modbus TCP and Modbus RTU."""

from steadyloop_drivers.modbus.devices import RtuDevice, TcpDevice

__all__ = ["RtuDevice", "TcpDevice"]
