import pytest

from tests.conftest import needs_gpu


@pytest.fixture(
    params=[("numba", "cpu"), ("torch", "cpu"), pytest.param(("torch", "cuda"), marks=needs_gpu)], ids="-".join
)
def backend(request):
    """The keywords of `Circuit.draw` for each backend in turn, in float64."""
    name, device = request.param
    return {"backend": name, "device": device, "dtype": "float64"}
