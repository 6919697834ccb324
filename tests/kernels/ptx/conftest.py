import multiprocessing
import os
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import pytest


def for_each_card(capability):
    return pytest.param(capability, id=f"sm_{capability}", marks=pytest.mark.gpu_code if capability != 80 else ())


@pytest.fixture(params=[for_each_card(each) for each in (75, 80, 90, 120)])
def capability(request):
    """The generations Turing, Ampere, Hopper and Blackwell. `make test` takes only Ampere."""
    return request.param


@pytest.fixture(scope="session")
def compiling():
    """Calls a function in a second process, since Triton either interprets or compiles within one."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        with mock.patch.dict(os.environ, TRITON_INTERPRET="0"):
            pool.submit(int).result()  # starts the process
        yield lambda function, *arguments: pool.submit(function, *arguments).result()
