import functools

import pytest

from tests.trained.kinds import trained


@pytest.fixture(scope="session")
def train(tmp_path_factory):
    """Returns the trained model of a kind. Each is trained once."""
    return functools.cache(lambda kind: trained(kind, tmp_path_factory.mktemp("data")))
