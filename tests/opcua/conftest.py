import pytest_asyncio

from tests.opcua.served import serving


@pytest_asyncio.fixture(scope="module", loop_scope="module")
async def served(request, tmp_path_factory):
    """A server for the test file's LOOPS, with its other KEYS."""
    module = request.module
    async with serving(tmp_path_factory.mktemp("opcua"), module.LOOPS, **getattr(module, "KEYS", {})) as server:
        yield server


@pytest_asyncio.fixture(loop_scope="module")
async def client(served):
    async with served.client() as client:
        yield client
