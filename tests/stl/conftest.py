import pytest


@pytest.fixture
def rtamt():
    return pytest.importorskip("rtamt")


@pytest.fixture(params=["torch", "rtamt"])
def monitor(request):
    if request.param == "rtamt":
        pytest.importorskip("rtamt")
    return request.param
