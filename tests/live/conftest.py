import pytest

from bci_rehab.live import scorer
from tests.support.rig import VirtualSession


@pytest.fixture
def session(tmp_path, model, monkeypatch):
    """Makes a virtual session. Virtual time waits for the decoder, however busy the computer is."""
    monkeypatch.setattr(scorer, "_PATIENCE_S", 60)
    made = []

    def make(plan, model=model, **options):
        folder = tmp_path / str(len(made))
        folder.mkdir()
        made.append(VirtualSession(folder, model, plan, **options))
        return made[-1]

    yield make
    for one in made:
        one.recorder.close()
