import pytest
import yaml

from steadyloop.config.load import load_config
from steadyloop.station.access.passwords import hash_password


@pytest.fixture
def configured(tmp_path):
    """A function from a file's top-level keys to its configuration."""

    def load(**keys):
        point = {"range": [0, 100]}
        loop = {"period": 1, "pv": point, "output": dict(point), "mode": "manual"}
        path = tmp_path / "plant.yaml"
        path.write_text(yaml.safe_dump({"version": 1, "loops": {"level": loop}, **keys}))
        return load_config(path).config

    return load


@pytest.fixture
def users():
    return [
        {"name": role, "role": role, "password_hash": hash_password(f"{role} pé", (16, 8, 1))}
        for role in ("viewer", "operator", "engineer")
    ]
