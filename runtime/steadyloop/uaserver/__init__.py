"""An OPC UA server's services. It knows no loops: `model.py` says what it needs of the objects that it serves."""
