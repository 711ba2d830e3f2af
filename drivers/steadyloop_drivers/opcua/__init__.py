"""A PLC's OPC UA server as a device."""

from steadyloop_drivers.opcua.config import OpcUaDevice

__all__ = ["OpcUaDevice"]
