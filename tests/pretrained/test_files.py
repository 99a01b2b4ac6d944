"""A model's adapters are used, and files that cannot be run are refused with what to do."""

import json
import shutil

import huggingface_hub.constants
import peft
import pytest
import safetensors.torch
import torch
import transformers

import sstream
from shard_tools.audio.waveform import read_waveform
from sstream import InputError
from sstream.pretrained import files
from sstream.pretrained.files import open_encoder, open_model, open_student
from sstream.pretrained.languages import match_language
from sstream.pretrained.loading import local_folder
from tests.support.architectures import words_of_transformers
from tests.support.pretrained import LETTERS, write_ctc_model
from tests.support.sources import write

HERE = sstream.Cluster(0)
SCRIPTS = {"eng": "ABCDEF", "ell": "αβγδεζ", "fra": "àéèêçù", "srp-script_cyrillic": "абцдеф", "deu": "äöüßxy"}
WHISPER = "released/182c345/spoken/layers/whisper/model"


@pytest.fixture(autouse=True)
def own_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(files, "cache_folder", lambda: tmp_path)


@pytest.fixture
def whisper(request, tmp_path):
    source = request.path.parents[1] / WHISPER
    return shutil.copytree(source, tmp_path / "whisper", ignore=shutil.ignore_patterns("model.json"))


@pytest.fixture(scope="module")
def mms(tmp_path_factory):
    """Its own weights are for English. Each adapter always writes its second letter, and the German one is missing."""
    vocabulary = {
        code: {name.translate(str.maketrans("ABCDEF", letters)): n for n, name in enumerate(LETTERS)}
        for code, letters in SCRIPTS.items()
    }
    folder = tmp_path_factory.mktemp("mms") / "model"
    write_ctc_model(folder, vocabulary=vocabulary, adapter_attn_dim=4, do_stable_layer_norm=True)
    weights = safetensors.torch.load_file(folder / "model.safetensors")
    adapter = {name: each for name, each in weights.items() if "adapter" in name or "lm_head" in name}
    adapter["lm_head.bias"] = torch.zeros(len(LETTERS)).index_fill(0, torch.tensor(6), 1e4)
    for code in "ell", "fra", "srp-script_cyrillic":
        safetensors.torch.save_file(adapter, folder / f"adapter.{code}.safetensors")
    return folder


@pytest.mark.parametrize(
    ("wanted", "known", "found"),
    [
        *((wanted, "eng fra", "fra") for wanted in ("fra", "FRA", "fra-CA", "fr", "fr_FR", "fre")),
        ("fra", "en fr", "fr"),
        ("zh-Hans", "zh yue", "zh"),
        ("jv", "jw", "jw"),
        ("sw", "swh swe", "swh"),
        ("SRP-script_latin", "srp-script_cyrillic srp-script_latin", "srp-script_latin"),
        ("ar", "ara arb", None),
        ("zh", "cmn-script_simplified", None),
        ("sr", "srp-script_cyrillic srp-script_latin", None),
    ],
)
def test_a_language_is_found_by_any_of_its_codes_unless_that_is_ambiguous(wanted, known, found):
    if found:
        assert match_language("it", wanted, known.split()) == found
    else:
        with pytest.raises(InputError, match=f"give one of {known.replace(' ', ', ')}"):
            match_language("it", wanted, known.split())


@pytest.mark.parametrize(
    ("language", "text"), [("FRA", "é"), ("fra-CA", "é"), ("el", "β"), ("srp-script_cyrillic", "б")]
)
def test_mms_runs_with_the_adapter_of_the_language(mms, tone_data, language, text):
    assert sstream.transcribe(mms, tone_data / "dev/0.wav", language=language) == [text]


def test_mms_uses_its_own_weights_only_for_their_language(mms, tone_data):
    file = tone_data / "dev/0.wav"
    [text] = sstream.transcribe(mms, file, language="en")
    assert text.split() == words_of_transformers(mms, read_waveform(file, 16000))
    refusals = {None: "needs --language: one of deu, ell", "spa": "not have the language", "de": "lacks adapter.deu"}
    for language, message in refusals.items():
        with pytest.raises(InputError, match=message):
            open_model(mms, language)
    assert "adapter.fra.safetensors" in open_student(mms, "fra").files


def test_an_imported_mms_knows_one_language(mms, tone_data, tmp_path):
    sstream.import_hf(mms, imported := tmp_path / "imported", language="FRA")
    for language in None, "fr":
        assert sstream.transcribe(imported, tone_data / "dev/0.wav", language=language) == ["é"]
    for language in "ell", "eng":
        with pytest.raises(InputError, match=f"import hf .* OUT --language {language}"):
            open_model(imported, language)
    manifest = json.loads((imported / "model.json").read_text())
    del manifest["parts"]["adapter.fra.safetensors"]
    (imported / "model.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="made without the adapter for the language fra"):
        open_model(imported)


def test_mms_on_the_hub_is_given_only_the_adapter_that_it_needs(mms, tone_data, tmp_path, monkeypatch):
    snapshot = shutil.copytree(mms, tmp_path / "hub/models--some--mms/snapshots" / ("a" * 40))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    model = open_model(f"hf:some/mms@{snapshot.name}", "fr")
    assert [name for name in model.files if "adapter" in name] == ["adapter.fra.safetensors"]


def add_lora(folder, kind, **settings):
    """Save an adapter beside the model, and return the network with the adapter."""
    torch.manual_seed(0)
    config = peft.LoraConfig(r=2, lora_alpha=8, target_modules=["v_proj"], init_lora_weights=False, **settings)
    network = peft.get_peft_model(kind.from_pretrained(folder, dtype=torch.float32), config)
    for name, weights in network.named_parameters():
        if "modules_to_save" in name:
            weights.data = weights.data.flip(0)
    network.save_pretrained(folder, save_embedding_layers=False)
    return network.eval()


def test_a_peft_adapter_beside_a_ctc_model_is_part_of_it(tone_data, tmp_path):
    folder, file = write_ctc_model(tmp_path / "model"), tone_data / "dev/0.wav"
    [without] = sstream.transcribe(folder, file, precision="float32")
    network = add_lora(folder, transformers.AutoModelForCTC, modules_to_save=["lm_head"])
    [text] = sstream.transcribe(folder, file, precision="float32")
    assert text.split() == words_of_transformers(folder, read_waveform(file, 16000), network) != without.split()
    sstream.import_hf(folder, tmp_path / "imported")
    assert sstream.transcribe(tmp_path / "imported", file, precision="float32") == [text]
    assert open_encoder(folder).files == open_student(folder, None).files == open_model(folder).files

    shutil.copy(folder / "adapter_config.json", tmp_path / "imported")
    with pytest.raises(InputError, match="has a PEFT adapter that was not imported"):
        open_model(tmp_path / "imported")


def test_a_peft_adapter_beside_whisper_is_part_of_it(whisper):
    name = "model.decoder.layers.0.self_attn.v_proj.weight"
    before = safetensors.torch.load_file(whisper / "model.safetensors")[name]
    wanted = add_lora(whisper, transformers.WhisperForConditionalGeneration).merge_and_unload().state_dict()
    with local_folder(open_model(whisper)) as folder:
        found = transformers.WhisperForConditionalGeneration.from_pretrained(folder, dtype=torch.float32).state_dict()
    torch.testing.assert_close(found, wanted)
    assert (found[name] - before).abs().max() > 0.1


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        ("alone", "is a PEFT adapter without the model that it adapts. Put the adapter and the files of"),
        ("pickle", "has a PEFT adapter without adapter_model.safetensors"),
        ("no settings", "has a PEFT adapter without adapter_config.json"),
        ("another network", "its PEFT adapter was made for another network"),
    ],
)
def test_a_peft_adapter_that_cannot_be_used_is_never_ignored(tmp_path, fault, message):
    add_lora(folder := write_ctc_model(tmp_path / "model"), transformers.AutoModelForCTC)
    weights = folder / "adapter_model.safetensors"
    if fault == "alone":
        for path in folder.iterdir():
            if not path.name.startswith("adapter"):
                path.unlink()
    elif fault == "pickle":
        weights.rename(folder / "adapter_model.bin")
    elif fault == "no settings":
        (folder / "adapter_config.json").unlink()
    else:
        renamed = {
            key.replace("wav2vec2", "hubert"): each for key, each in safetensors.torch.load_file(weights).items()
        }
        safetensors.torch.save_file(renamed, weights)
    assert_refused(folder, message)


def assert_refused(folder, message, openers=(open_model, open_encoder, lambda folder: open_student(folder, None))):
    for opener in openers:
        with pytest.raises(InputError, match=message):
            opener(folder)


def test_weights_in_other_formats_are_refused_with_what_to_do(whisper, tmp_path):
    converted = write(tmp_path / "converted", {"model.bin": "weights", "config.json": '{"suppress_ids": [1]}'})
    assert_refused(converted, "CTranslate2's format.* Name the transformers model")
    (converted / "model.bin").unlink()  # This file is never fetched from the hub.
    assert_refused(converted, "CTranslate2's format")
    (whisper / "model.safetensors").rename(whisper / "pytorch_model.bin")
    assert_refused(whisper, "has no model.safetensors.* save_pretrained")


def test_a_model_without_a_tokeniser_is_only_an_encoder(whisper, tmp_path):
    ctc = write_ctc_model(tmp_path / "ctc")
    for folder in whisper, ctc:
        for path in [*folder.glob("tokenizer*"), *folder.glob("vocab*")]:
            path.unlink()
        assert_refused(folder, "has no tokeniser.* Copy", [open_model, lambda folder: open_student(folder, None)])
        assert "model.safetensors" in open_encoder(folder).files


def test_a_whisper_that_classifies_is_refused(whisper):
    config = json.loads((whisper / "config.json").read_text()) | {"architectures": ["WhisperForAudioClassification"]}
    (whisper / "config.json").write_text(json.dumps(config))
    assert_refused(whisper, "is not a whole Whisper", [open_model])
