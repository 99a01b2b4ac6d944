"""Find out what a corpus holds, and correct it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

from shard_tools.corpus import Corpus
from shard_tools.corrections import CORRECTED, REJECTED, UNCHANGED, Correction, history
from shard_tools.errors import InputError
from shard_tools.layer import Layer, locate_layer
from shard_tools.open import open_corpus
from shard_tools.outputs import check_layer
from shard_tools.own_files import CORPUS
from shard_tools.sources.correction_table import REJECTION, read_correction_table
from shard_tools.storage import Place, locate
from sstream.api.arguments import File, borrow
from sstream.cluster.cluster import Cluster
from sstream.layers.left_out import SURVEY
from sstream.models.pretrained import PretrainedModel
from sstream.progress import note

if TYPE_CHECKING:
    from sstream.report.survey import SurveySummary

LANGUAGE_DETECTOR = "hf:openai/whisper-base"


def survey(
    corpus: Place | Corpus,
    *,
    against: Place | Corpus | Sequence[Place | Corpus] = (),
    detector: Place | None = LANGUAGE_DETECTOR,
    device: str = "auto",
    cluster: Cluster | None = None,
) -> SurveySummary:
    """Write the layer `survey` with a page in it, and return the hours by language and by problem.

    The layer has each utterance's `speech_share`, `language`, `level_db`, `clipped_share`, `snr_db` and `bandwidth_hz`.
    `duplicate_of` names the utterance that is kept in its place, and `leaks_into` one of the corpora `against` that has
    the same audio. The corpora of an earlier survey's `against` still count.

    `detector` is the Whisper that finds the languages. With None, or without the extra `pretrained`, they are left out.
    A rerun measures only the shards that are new.
    """
    from sstream.pretrained.files import open_model  # These need torch, which is slow to import.
    from sstream.pretrained.loading import has_libraries
    from sstream.report.survey import SurveySummary
    from sstream.steps.survey.survey import survey_corpus

    speech = open_corpus(corpus)
    place = check_layer(locate_layer(speech, SURVEY))
    earlier = Layer(speech, place) if (place / "layer.json").exists() else None
    if earlier is not None and earlier.kind != SURVEY:
        raise InputError(f"{place} is a layer of another kind, which a survey would replace: rename it")
    places = [against] if isinstance(against, str) or not isinstance(against, Sequence) else against
    given = list(map(open_corpus, places))
    if any(other.fingerprint == speech.fingerprint for other in given):
        raise InputError("--against names the corpus itself. Its duplicates are found without that")
    remembered = [each for each in (earlier.settings["against"] if earlier else ()) if CORPUS.is_at(locate(each))]
    others = {other.fingerprint: other for other in [*map(Corpus, remembered), *given]}
    if detector is not None and not has_libraries():
        note("Languages are left out, since they need the extra `pretrained`")
    model = open_model(detector) if detector is not None and has_libraries() else None
    if model is not None and (not isinstance(model, PretrainedModel) or model.recogniser != "whisper"):
        raise InputError(f"{detector} is not a Whisper, so it cannot tell languages")
    with borrow(cluster, device) as cluster:
        summary = SurveySummary(survey_corpus(speech, list(others.values()), model, cluster))
    summary.write_page()
    return summary


def import_corrections(corpus: Place | Corpus, table: File, *, encoding: str | None = None) -> int:
    """Store the column `text` of a table as corrections, and return how many utterances that changes.

    The column `original` or `id` names each utterance, as in an export of `to-transcribe`, whose folder can be given
    in place of its table. A row with no text changes nothing, and the text `[reject]` rejects the utterance.
    """
    speech, path = open_corpus(corpus), Path(table).expanduser()
    shards = {key: shard.name for shard in speech.shards for key in speech.index(shard, "id")[0].to_pylist()}
    texts, empty_rows = read_correction_table(path / "transcripts.csv" if path.is_dir() else path, encoding, shards)
    changes, earlier = {}, speech.corrections
    for key, line in texts.items():
        status, text = (REJECTED, None) if line.text.casefold() == REJECTION else (CORRECTED, line.text)
        if key not in earlier.by_id or earlier.by_id[key][:3] != (shards[key], status, text):
            changes[key] = Correction(shards[key], status, text)
    if empty_rows:
        note(f"{empty_rows:,} rows have nothing in the column `text`, and change nothing")
    if replaced := sum(earlier.status(key) != UNCHANGED for key in changes):
        note(f"{replaced:,} earlier corrections are replaced. They stay in the history")
    if changes:
        speech.corrections.store(speech.home, dict(sorted(changes.items())))
    return len(changes)


def correction_history(corpus: Place | Corpus) -> list[dict[str, Any]]:
    """Return every correction ever made, the oldest first: its `revision`, `time`, `id`, `status` and `text`."""
    speech = open_corpus(corpus)
    return list(history(speech.home, speech.corrections.revision))


def review(corpus: Place | Corpus, *, layer: Place, second_layer: Place | None = None, port: int = 0) -> None:
    """Serve a page on loopback for listening to a layer's words and correcting them, until Ctrl-C.

    The link to open is printed. Alternatives come from the layer's lattices and from `second_layer`. With the `port` 0,
    a free one is taken.
    """
    from sstream.reviewing.server import ReviewServer

    speech = open_corpus(corpus)
    server = ReviewServer(Layer(speech, layer), None if second_layer is None else Layer(speech, second_layer), port)
    print(f"Open {server.link}", flush=True)
    server.serve()
