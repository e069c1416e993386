import pytest

from jaxnerv.models import MODELS
from tests.codec.fixtures import LinearConfig


@pytest.fixture(autouse=True)
def linear_model(monkeypatch):
    monkeypatch.setitem(MODELS, "linear", LinearConfig)
