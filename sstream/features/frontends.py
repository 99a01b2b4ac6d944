"""The table of frontends, by the setting `features.kind`, and the settings that follow from a corpus."""

from collections import Counter

from shard_tools.audio.matrices import decode_matrix
from shard_tools.corpus import Corpus
from shard_tools.errors import InputError
from sstream.features.adapted import Adapted
from sstream.features.encoder import EncoderFrontend
from sstream.features.frontend import Encoder, Frontend
from sstream.features.settings import FeatureSettings
from sstream.features.spectral import Fbank, Mfcc, Plp
from sstream.features.stored import Stored
from sstream.features.waveform import Waveform

FRONTENDS: dict[str, type[Frontend]] = {
    "fbank": Fbank,
    "mfcc": Mfcc,
    "plp": Plp,
    "encoder": EncoderFrontend,
    "waveform": Waveform,
    "stored": Stored,
}
_SAMPLED_SHARDS = 16


def frontend_for(settings: FeatureSettings, encoder: Encoder | None = None) -> Frontend:
    """Return the frontend that these settings describe. One that needs an `encoder` can only `normalize` without it."""
    if settings.kind not in FRONTENDS:
        raise InputError(f"features.kind cannot be {settings.kind!r}. This release has {', '.join(FRONTENDS)}")
    if settings.transform != "none":
        return Adapted(settings, frontend_for(settings.plain))
    return FRONTENDS[settings.kind](settings, encoder=encoder)


def settings_for(corpus: Corpus, settings: FeatureSettings) -> FeatureSettings:
    """Adapt `settings` to a corpus. A corpus packed from feats.scp can give only its stored features."""
    [first, *_] = corpus.utterances(corpus.shards[0])
    if first.sample_rate == 0 and frontend_for(settings).needs_audio:
        raise InputError(f"{corpus.location} holds features from feats.scp, and the kind `{settings.kind}` needs audio")
    if first.sample_rate == 0:
        bins = decode_matrix(corpus.audio(corpus.shards[0], first)).shape[1]
        return settings.changed(kind="stored", bins=bins, pitch=False, sample_rate=16000)
    return settings


def usual_rate(corpus: Corpus) -> int:
    """Return the commonest sample rate in a sample of the corpus's shards, capped at 16 kHz."""
    shards = corpus.shards[:: len(corpus.shards) // _SAMPLED_SHARDS + 1]
    rates = Counter(rate for shard in shards for rate in corpus.index(shard, "sample_rate")["sample_rate"].to_pylist())
    return min(rates.most_common(1)[0][0] or 16000, 16000)
