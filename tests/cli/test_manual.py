"""The commands of the README and the tutorial, run as written but on little speech, with small models and no Ray."""

import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import yaml

from sstream.cli.main import main
from tests.support import tones
from tests.support.pretrained import write_ctc_model

ROOT = Path(__file__).parents[2]


def commands(page):
    blocks = re.findall(r"```sh\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)
    lines = [shlex.split(line, comments=True) for block in blocks for line in block.splitlines()]
    return [line[1:] for line in lines if line[:1] == ["sstream"]]


def run(command, *more):
    no_ray = ["--workers=0"] if command[0] in ("pack", "decode", "selftrain") else []
    with pytest.raises(SystemExit) as ended:
        main([*command, *no_ray, *more])
    assert not ended.value.code, command


@pytest.fixture
def home(tone_data, tmp_path, monkeypatch):
    """A user's folder, in which `recordings` has a CSV with text for half of its files."""
    monkeypatch.chdir(tmp_path)
    rows = ["file,speaker,text"]
    for number, (speaker, text, samples) in enumerate(
        tones.make_utterances("r", 60, np.random.default_rng(0)).values()
    ):
        Path("recordings", speaker).mkdir(parents=True, exist_ok=True)
        soundfile.write(f"recordings/{speaker}/{number}.wav", samples, tones.RATE)
        rows.append(f"{speaker}/{number}.wav,{speaker},{text if number < 42 else ''}")
    Path("recordings/transcripts.csv").write_text("\n".join(rows))
    soundfile.write("new.wav", tones.say(["face", "bed", "cad"], np.random.default_rng(1)), tones.RATE)
    Path("new-recordings").mkdir()
    shutil.copy("new.wav", "new-recordings")
    shutil.copytree(tone_data / "dev", "dev")
    Path("text.txt").write_text("face bed cad\nab fee deaf c\n")
    Path("quick.yaml").write_text(yaml.safe_dump(tones.QUICK))
    return tmp_path


def test_the_readme_labels_a_corpus(home, real_speech):
    shutil.rmtree("recordings")
    Path("recordings").mkdir()
    text, samples = real_speech[0]
    soundfile.write("recordings/call.flac", samples, 16000)
    for command in commands("README.md")[:3]:
        run([word.replace("whisper-base", "whisper-tiny") for word in command])
    [subtitles] = Path("subtitles").rglob("*.srt")
    assert max(text.split(), key=len).lower() in subtitles.read_text().lower()


def test_the_readme_adapts_a_model(home):
    small, (adapt, transcribe) = str(write_ctc_model(home / "small")), commands("README.md")[3:5]
    run([small if word.startswith("hf:") else word for word in adapt], "--set=rounds=1")
    run(transcribe)
    assert Path("adapted/models/final/model.safetensors").exists()


def test_the_tutorial_and_the_readme_build_a_recogniser(home, capsys):
    tutorial = commands("docs/tutorial.md")
    assert commands("README.md")[5:] == tutorial[:2]
    run(tutorial[0], "--config=quick.yaml")
    capsys.readouterr()
    run(tutorial[1])
    assert "face bed cad" in capsys.readouterr().out.lower()
    for command in tutorial[2:]:
        run(command)
    assert [line.split()[4].lower() for line in Path("new.ctm").read_text().splitlines()] == ["face", "bed", "cad"]


def test_the_guide_curates_an_archive(home, real_speech):
    for name, (_, samples) in zip(
        ["archive/a", "archive/b", "archive/c", "test/t"], [*real_speech[:3], real_speech[2]], strict=True
    ):
        Path(name).parent.mkdir(exist_ok=True)
        soundfile.write(f"{name}.flac", samples, 16000)
    shutil.copy("archive/a.flac", "archive/copy.flac")
    for command in commands("docs/curating.md"):
        more = ["--workers=0", "--detector=hf:openai/whisper-tiny"] if command[0] == "survey" else []
        run([word.replace("whisper-base", "whisper-tiny").replace("70", "100") for word in command], *more)
    assert [json.loads(line)["id"] for line in Path("training-set/manifest.jsonl").read_text().splitlines()] == [
        "a",
        "b",
    ]
