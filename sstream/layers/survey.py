"""The columns of a survey, and the problems that they show. The layer stores measurements, and the limits are here."""

from __future__ import annotations

from collections import Counter
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from shard_tools.corpus import Corpus
from sstream.layers.left_out import left_out, survey_tables

MEASURES = dict.fromkeys(["speech_share", "level_db", "clipped_share", "snr_db", "bandwidth_hz"], pa.float32())
MEASURES |= {"language": pa.string(), "language_confidence": pa.float32()}
COPIES = {"duplicate_of": pa.string(), "leaks_into": pa.string()}

LITTLE_SPEECH, NARROW_BAND_HZ = 0.1, 4500
_SURE_OF_LANGUAGE, _MAIN_LANGUAGE_SHARE = 0.5, 0.6


class Problem(NamedTuple):
    """`condition` is in SQL, for `query` and `subset`. `test` gives the same answer for a table of the layer."""

    condition: str
    test: pc.Expression


def problems(main_language: str | None) -> dict[str, Problem]:
    def below(column: str, limit: float) -> Problem:
        return Problem(f"survey.{column} < {limit}", pc.field(column) < limit)

    found = {
        "duplicate": Problem("survey.duplicate_of IS NOT NULL", pc.field("duplicate_of").is_valid()),
        "leak": Problem("survey.leaks_into IS NOT NULL", pc.field("leaks_into").is_valid()),
        "little speech": below("speech_share", LITTLE_SPEECH),
        "very quiet": below("level_db", -50),
        "clipped": Problem("survey.clipped_share > 0.001", pc.field("clipped_share") > 0.001),
        "noisy": below("snr_db", 10),
        "narrow band": below("bandwidth_hz", NARROW_BAND_HZ),
    }
    if main_language is not None:
        found["another language"] = Problem(
            f"survey.language != '{main_language}' AND survey.language_confidence > {_SURE_OF_LANGUAGE}",
            (pc.field("language") != main_language) & (pc.field("language_confidence") > _SURE_OF_LANGUAGE),
        )
    return found


def main_language(table: pa.Table) -> str | None:
    """Return the language of most utterances. For a language that the detector lacks, its guesses scatter: None."""
    counts = Counter(table["language"].drop_null().to_pylist())
    return next((code for code, count in counts.items() if count >= _MAIN_LANGUAGE_SHARE * counts.total()), None)


def not_worth_transcribing(corpus: Corpus) -> set[str]:
    """Return the ids of rejected utterances, and of a survey's duplicates, leaks, noises and other languages."""
    ids = set(left_out(corpus))
    if tables := list(survey_tables(corpus, "id", "speech_share", "language", "language_confidence")):
        table = pa.concat_tables(tables)
        for name, problem in problems(main_language(table)).items():
            ids.update(
                table.filter(problem.test)["id"].to_pylist() if name in ("little speech", "another language") else ()
            )
    return ids
