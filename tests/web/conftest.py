import pytest

from tests.web.server import serving


@pytest.fixture
async def site(tmp_path):
    async with serving(tmp_path) as served:
        yield served
