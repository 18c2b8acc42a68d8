import pytest

from apodotiko_client.site import agent as agents
from tests.support.hostile import NearTrainer, coordinator


@pytest.fixture
def near_trainers(monkeypatch):
    monkeypatch.setattr(agents, "TrainerProcess", NearTrainer)


@pytest.fixture
def store():
    with coordinator() as it:
        yield it
