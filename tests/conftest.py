from pathlib import Path

import pytest

import sstream
from tests.support import tones

SHARED = Path(__file__).parents[2] / "shared"


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("needs the speech corpora and Kaldi reference files in ../shared")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    return shared / "reference" / "kaldi"


@pytest.fixture(scope="session")
def tone_data(tmp_path_factory):
    """Kaldi directories, a lexicon and a language model for a language whose phones are tones."""
    folder = tmp_path_factory.mktemp("tones")
    tones.write_all(folder)
    return folder


@pytest.fixture(scope="session")
def tone_run(tone_data, tmp_path_factory):
    """The folder of a finished run on the tones. Tests must not change it."""
    out = tmp_path_factory.mktemp("run")
    tones.selftrain(tone_data, out, oracle_text=tone_data / "oracle.text")
    return out


@pytest.fixture(scope="session")
def tone_model(tone_run):
    return tone_run / "models" / "final"


@pytest.fixture
def tone_corpus(tone_data, tmp_path):
    return sstream.pack(tone_data / "test", tmp_path / "corpus", shard_size=4)
