"""Modbus TCP and Modbus RTU."""

from steadyloop_drivers.modbus.config import RtuDevice, TcpDevice

__all__ = ["RtuDevice", "TcpDevice"]
