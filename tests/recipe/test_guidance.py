"""What a run tells its user before it starts, and afterwards."""

import csv
import html
import json
import re
import shlex
import shutil

import pytest

import sstream
from sstream.cli.main import main
from sstream.exports.to_transcribe import most_useful
from sstream.recipe.families.hybrid import HybridFamily
from tests.support import tones


def test_the_plan_and_the_warnings_come_before_any_training(tone_data, tmp_path, monkeypatch, capsys):
    monkeypatch.setattr(HybridFamily, "seed_system", lambda *arguments: 1 / 0)
    nameless = shutil.copytree(tone_data / "untranscribed", tmp_path / "nameless")
    (nameless / "utt2spk").unlink()
    settings = {
        "features.kind": "mfcc",
        "features.bins": 23,
        "features.transform": "fmllr",
        "features.sample_rate": 16000,
    }
    with pytest.raises(ZeroDivisionError):
        tones.selftrain(tone_data, tmp_path / "out", settings, untranscribed=nameless, lm=None)
    said = capsys.readouterr().err
    assert re.search(r"Transcribed: 0.0\d hours, 32 utterances, 6 speakers", said)
    assert re.search(r"train a student\. .* expect \d+ to \d+ minutes, and about 0.\d GB", said)
    for option in "--teacher", "--lm-text", "--dev", "--folder-speakers", "features.sample_rate=8000":
        assert re.search(f"Warning: .*{option}", said)


def test_the_reports_command_exports_what_it_lists_and_the_filled_table_packs(tone_run, tmp_path, monkeypatch):
    monkeypatch.chdir(tone_run)
    [command] = re.findall("<code>sstream (export .*)</code>", (tone_run / "report.html").read_text())
    with pytest.raises(SystemExit) as ended:
        main([*shlex.split(html.unescape(command).replace("to-do", str(tmp_path / "to-do"))), "--count=10"])
    assert not ended.value.code
    rows = list(csv.DictReader((tmp_path / "to-do/transcripts.csv").read_text("utf-8-sig").splitlines()))
    listed = json.loads((tone_run / "analysis.json").read_text())["to_transcribe"]
    assert [row["original"] for row in rows] == [each["id"] for each in listed] and len(rows) == 10
    assert not any(each.text for each in sstream.pack(tmp_path / "to-do", tmp_path / "empty"))
    table = (tmp_path / "to-do/transcripts.csv").read_text("utf-8-sig")
    (tmp_path / "to-do/transcripts.csv").write_text(table.replace(",,", ",ab cad,", 3))
    assert [each.text for each in sstream.pack(tmp_path / "to-do", tmp_path / "filled") if each.text] == ["ab cad"] * 3


def test_doubt_decides_and_speakers_take_turns(tone_data, tmp_path):
    corpus = sstream.pack(tone_data / "untranscribed", tmp_path / "corpus")
    confidences = {"untranscribed000": 0.1, "untranscribed001": 0.15, "untranscribed010": 0.17}
    lines = (f"{each.recording} 1 0.1 0.2 =ab {confidences.get(each.id, 0.9)}\n" for each in corpus)
    (tmp_path / "ctm").write_text("".join(lines))
    layer = sstream.import_ctm(corpus, tmp_path / "ctm", layer="words")
    assert [each.utterance.id[-3:] for each in most_useful(layer, 3)] == ["000", "010", "001"]
    sstream.export(corpus, tmp_path / "out", layer="words", format="to-transcribe", count=1)
    assert ",'=ab," in (tmp_path / "out/transcripts.csv").read_text()
