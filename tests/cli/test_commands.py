import json
import shutil

import pytest

from sstream.cli.help import JOBS
from sstream.cli.main import COMMANDS, GROUPS, main
from sstream.recipe.changes import Changes
from tests.support import tones


@pytest.fixture
def run(capsys):
    """Runs a command, checks how it ended, and returns what it printed or else its error."""

    def run(*arguments, fails=False):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            main([str(argument) for argument in arguments])
        assert bool(ended.value.code) == fails, ended.value.code
        return capsys.readouterr().out + (str(ended.value.code) if fails else "")

    return run


@pytest.mark.parametrize("command", [command.__name__ for command in COMMANDS])
def test_help_has_an_example(run, command):
    assert f"Example: sstream {command}" in run(command, "--help")


def test_the_first_help_says_what_sstream_is_and_cuts_no_summary_short(run):
    about, commands = run("--help").split("Prepare speech:")
    assert "better recogniser" in " ".join(about.split())
    assert "..." not in commands
    assert sorted(name for names in JOBS.values() for name in names) == sorted(
        [*(each.__name__ for each in COMMANDS), *GROUPS]
    )


def test_help_shows_the_usual_options_before_the_rest(run):
    usual, rest = run("selftrain", "--help").split("Usual options:")[1].split("Further options:")
    assert "--untranscribed" in usual and "--ray-address" in rest and "  --untranscribed CORPUS" not in rest


def test_from_audio_to_a_score(run, tone_data, tone_model, tmp_path):
    corpus = tmp_path / "my corpus"
    assert "is not packed yet. First run: sstream pack" in run("info", tone_data / "test", fails=True)
    run("pack", tone_data / "test", corpus)
    assert "12 ok" in run("decode", tone_model, corpus, "--layer", "d", "--workers", 0)
    info = json.loads(run("info", corpus, "--json"))
    assert [info[key] for key in ("utterances", "speakers", "shards", "layers")] == [12, 2, 1, ["d"]]
    score = json.loads(run("score", corpus, "--layer", "d", "--json"))
    assert score["wer"] == pytest.approx(100 * (score["sub"] + score["del"] + score["ins"]) / score["words"], abs=0.01)
    assert run("export", corpus, "--layer", "d", "--format", "text", "-").startswith("test000 ")
    assert "Layers inside the corpus: d" in run("score", corpus, "--layer", "e", fails=True)
    run("verify", corpus)
    (corpus / "shards/000000.tar").write_bytes(b"")
    assert "shards/000000.tar is damaged" in run("verify", corpus, fails=True)


def test_a_model_folder_is_enough_to_transcribe(run, tone_data, tone_model, tmp_path):
    model = shutil.copytree(tone_model, tmp_path / "model")
    files = [tone_data / "test" / f"{n}.wav" for n in range(6)]
    truth = [line.split(maxsplit=1)[1] for line in (tone_data / "test/text").read_text().splitlines()]
    printed = run("transcribe", model, "--one-speaker", *files).splitlines()
    assert sum(line == f"{file}\t{text}" for line, file, text in zip(printed, files, truth, strict=False)) >= 5
    assert "text is not readable audio" in run("transcribe", model, tone_data / "test/text", fails=True)
    (model / "graph.safetensors").write_bytes(b"broken")
    assert "graph.safetensors is damaged" in run("transcribe", model, files[0], fails=True)


def test_the_stages_one_by_one(run, tone_data, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    common = [f"--set={key}={value}" for key, value in tones.QUICK.items()] + ["--workers=0", f"--dev={tone_data}/dev"]
    for split in "transcribed", "untranscribed":
        run("pack", tone_data / split, split)
    language = "--lexicon", tone_data / "lexicon.txt", "--lm", tone_data / "lm.arpa"
    run("seed", "--transcribed", "transcribed", *language, "--out", "out", *common)
    run("align", "out/models/seed", "transcribed", "--layer", "aligned", "--workers=0")
    run("decode", "out/models/seed", "untranscribed", "--layer", "decoded", "--workers=0")
    aligned = "--corpus", "transcribed", "--layer", "aligned"
    train = "train", "out/models/seed", *aligned, "--corpus", "untranscribed", "--layer", "decoded", "--out", "mixed"
    assert "selection.top_percent" in run(*train, *common, fails=True)
    run(*train, *common, "--set", "selection.top_percent=80")
    printed = run("train", "mixed", *aligned, "--retune", "--out", "final", *common)
    assert float(printed.split()[1].rstrip("%")) < 15


def test_config_prints_what_it_reads(run, tmp_path):
    (tmp_path / "all.yaml").write_text(run("config", "--set", "seed=3"))
    read, given = Changes.read(tmp_path / "all.yaml", {}), Changes({"seed": 3})
    for words in 10, 10_000:
        assert read.config(read.choose_criterion(words)[0]) == given.config(given.choose_criterion(words)[0])
    assert "Did you mean 'seed'" in run("config", "--set", "sed=3", fails=True)


def test_report_is_written_again(run, tone_run, tmp_path):
    for name in "results.json", "analysis.json":
        (tmp_path / name).write_text((tone_run / name).read_text().replace(f"{tone_run}/", f"{tmp_path}/"))
    run("report", tmp_path)
    assert (tmp_path / "report.html").read_text() == (tone_run / "report.html").read_text()
