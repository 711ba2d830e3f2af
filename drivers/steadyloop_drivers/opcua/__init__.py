"""A PLC's OPC UA server as a device."""

from steadyloop_drivers.opcua.devices import OpcUaDevice

__all__ = ["OpcUaDevice"]
