import pytest


@pytest.fixture(scope="session")
def real_speech_files(shared):
    """An utterance of at least 10 s from each of the four readers of LibriSpeech's dev."""
    import soundfile

    folder, by_reader = shared / "data/libri/dev", {}
    for key, name in map(str.split, (folder / "wav.scp").read_text().splitlines()):
        if (reader := key.split("-")[0]) not in by_reader and 10 <= soundfile.info(folder / name).duration <= 16:
            by_reader[reader] = folder / name
    return list(by_reader.values())
