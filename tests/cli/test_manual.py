"""The commands of the README and the guides, run as written but on little speech, with small models and no Ray."""

import json
import re
import runpy
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import yaml

import sstream
from sstream.cli.main import app, main
from sstream.converting.comparison import run_example
from tests.support import tones
from tests.support.architectures import write_architecture
from tests.support.pretrained import write_ctc_model, write_whisper

ROOT = Path(__file__).parents[2]
TAKES_WORKERS = ("pack", "decode", "selftrain", "survey", "combine")
NARROW_BEAMS = ["--set=search.beam=5", "--set=search.lattice_beam=1"]  # A weak model makes huge lattices.
SHORT_FINETUNING = ["--set=train.initial.epochs=1", "--set=train.seed.epochs=1", "--set=finetune.shares=[1]"]


def blocks(page, language):
    return re.findall(f"```{language}\n(.*?)```", (ROOT / page).read_text(), re.DOTALL)


def commands(page, language="sh"):
    text = "".join(blocks(page, language)).replace("\\\n", "").replace("$ sstream", "sstream")
    return [shlex.split(line, comments=True)[1:] for line in text.splitlines() if line.startswith("sstream ")]


def run(command, *more, models=None):
    """`models` maps a part of a pretrained model's name to the small model that stands in for it."""
    small = {
        word: str(model)
        for word in command
        for part, model in (models or {}).items()
        if part in word and "/" in word and word.startswith(("hf:", "facebook/"))
    }
    no_ray = ["--workers=0"] if command[0] in TAKES_WORKERS else []
    with pytest.raises(SystemExit) as ended:
        main([*(small.get(word, word) for word in command), *no_ray, *more])
    assert not ended.value.code, command


def run_python(page):
    Path("example.py").write_text(blocks(page, "python")[0])
    return runpy.run_path("example.py")


@pytest.fixture
def home(tone_data, tmp_path, monkeypatch):
    """A user's folder, in which `recordings` has a CSV with text for most of its files."""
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
    shutil.copytree(tone_data / "dev", "dev")
    Path("text.txt").write_text("face bed cad\nab fee deaf c\n")
    Path("quick.yaml").write_text(yaml.safe_dump(tones.QUICK))
    return tmp_path


@pytest.fixture
def talks(real_speech, tmp_path, monkeypatch):
    """A user's folder with real speech, of which `dev` has transcripts."""
    monkeypatch.chdir(tmp_path)
    for number, (text, samples) in enumerate(real_speech[:6]):
        (folder := Path("dev" if number % 3 == 2 else "recordings")).mkdir(exist_ok=True)
        soundfile.write(folder / f"{number}.flac", samples, 16000)
        if folder.name == "dev":
            (folder / f"{number}.txt").write_text(text)
    soundfile.write("new.wav", real_speech[0][1], 16000)
    Path("text.txt").write_text("face bed cad\nab fee deaf c\n")
    return tmp_path


@pytest.mark.parametrize("page", ["README.md", *sorted(f"docs/{file.name}" for file in ROOT.glob("docs/*.md"))])
def test_every_command_that_a_page_shows_has_its_options(page):
    import typer

    for words in commands(page) + commands(page, "console"):
        command = typer.main.get_command(app)
        while hasattr(command, "commands"):
            command = command.commands[words.pop(0)]
        assert {word for word in words if word.startswith("--")} <= {
            name for each in command.params for name in each.opts
        }


def test_the_readme_builds_a_recogniser_which_the_other_pages_use(home, capsys):
    [train, transcribe] = [each for each in commands("README.md") if "out" in each or "out/models/final" in each]
    run(train, "--config=quick.yaml")
    capsys.readouterr()
    run(transcribe)
    assert "face bed cad" in capsys.readouterr().out.lower()
    assert run_python("docs/deploying.md")["result"].text.lower() == "face bed cad"
    Path("names.txt").write_text("dab\n")
    for command in commands("docs/sources.md"):
        run(command)
    sstream.decode("out/models/final", "corpora/calls", layer="decoded", cluster=sstream.Cluster(0))
    for command in [
        each for page in ("language", "exports", "querying", "kaldi") for each in commands(f"docs/{page}.md")
    ]:
        run(command)
    assert len(Path("for-nemo/manifest.jsonl").read_text().splitlines()) == pytest.approx(42, abs=2)


def test_the_readmes_other_commands_are_those_of_the_guides():
    guides = [each for page in ("pretrained", "finetuning", "deploying") for each in commands(f"docs/{page}.md")]
    others = [each for each in commands("README.md") if "out" not in each and "out/models/final" not in each]
    assert others and [each for each in others if each not in guides] == []


def test_the_guide_builds_a_recogniser_on_an_encoder(home):
    models = {"whisper": write_whisper(home / "whisper"), "w2v-bert": write_architecture(home / "bert", "Wav2Vec2Bert")}
    *trainings, transcribe = commands("docs/tutorial.md")
    Path("quick.yaml").write_text(
        yaml.safe_dump({key: value for key, value in tones.QUICK.items() if key != "features.kind"})
    )
    for command in trainings:
        run(command, "--config=quick.yaml", "--set=features.bins=13", *NARROW_BEAMS, models=models)
        assert Path("out/models/final/encoder.safetensors").exists()
    run(transcribe)


def test_the_guide_labels_a_corpus(talks, real_speech):
    models = {"whisper": "hf:openai/whisper-tiny", "wav2vec2": write_ctc_model(talks / "small")}
    *labelling, teaching = commands("docs/pretrained.md")
    for command in labelling:
        run(command, models=models)
    assert max(real_speech[0][0].split(), key=len).lower() in Path("new.srt").read_text().lower()
    assert sstream.query("corpora/calls", 'SELECT count("both".text) AS n FROM utterances')["n"].to_pylist() == [4]
    Path("quick.yaml").write_text(yaml.safe_dump(tones.QUICK))
    run(teaching, "--config=quick.yaml", "--set=rounds=0", *NARROW_BEAMS, models=models)
    assert json.loads(Path("taught/results.json").read_text())["wer"]["teacher"]["dev"] < 30


def test_the_guides_adapt_a_ctc_model_and_deploy_it(home):
    small, (adapt, transcribe, *_, new_layer) = write_ctc_model(home / "small"), commands("docs/finetuning.md")
    run(adapt, models={"wav2vec2": small})
    run(transcribe)
    run(commands("docs/deploying.md")[0])
    assert len(run_example(Path("for-sherpa"), ["--int8", "new.wav"])) == 1
    run(
        new_layer,
        *SHORT_FINETUNING,
        "--set=rounds=0",
        models={"w2v-bert": write_ctc_model(home / "bare", head="Model")},
    )
    assert "f" in json.loads(Path("new/models/seed/vocab.json").read_text().lower())


def test_the_guides_adapt_whisper_and_deploy_it(talks, real_speech):
    models = {"whisper": write_whisper(talks / "small")}
    Path("audiobooks").mkdir()
    for number in range(10):
        soundfile.write(f"audiobooks/{number}.flac", real_speech[number % 8][1][: 32000 + number], 16000)
    for command in commands("docs/finetuning.md")[2:4]:
        run(command, "--set=train.initial.epochs=1", "--set=finetune.shares=[1]", models=models)
    assert json.loads(Path("kept/results.json").read_text())["old_domain"]["words"] > 0
    run(commands("docs/deploying.md")[1])
    assert run_example(Path("for-faster-whisper"), ["new.wav"]) == sstream.transcribe("whisper/models/final", "new.wav")


def test_the_guide_deploys_a_portable_model(home):
    train, convert = commands("docs/deploying.md")[2:]
    run(train, "--config=quick.yaml")
    run(convert)
    assert run_example(Path("small"), ["new.wav"])[0].lower() == "face bed cad"


def test_the_guide_decodes_in_a_bucket(home, tone_model, proxy):
    """tests/cluster joins a cluster by its address."""
    shutil.copytree("recordings", home / "s3/bucket/recordings")
    shutil.copytree(tone_model, home / "s3/bucket/models/final")
    for command in commands("docs/cluster.md"):
        run(command[: command.index("--ray-address")])
    assert sstream.score("s3://bucket/corpora/calls", layer="decoded").wer < 15


def test_the_guide_curates_an_archive(talks, real_speech):
    for name, (_, samples) in zip(
        ["archive/a", "archive/b", "archive/c", "test/t"], [*real_speech[:3], real_speech[2]], strict=True
    ):
        Path(name).parent.mkdir(exist_ok=True)
        soundfile.write(f"{name}.flac", samples, 16000)
    shutil.copy("archive/a.flac", "archive/copy.flac")
    for command in commands("docs/curating.md"):
        more = ["--detector=hf:openai/whisper-tiny"] if command[0] == "survey" else []
        run([word.replace("70", "100") for word in command], *more, models={"whisper": "hf:openai/whisper-tiny"})
    exported = [json.loads(line)["id"] for line in Path("training-set/manifest.jsonl").read_text().splitlines()]
    assert exported == ["a", "b"]
