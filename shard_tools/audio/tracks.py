"""Choose among the sound tracks of a video, such as the original, a dubbing and a commentary."""

from __future__ import annotations

from collections.abc import Sequence

from av.audio.stream import AudioStream
from av.stream import Disposition

from shard_tools.audio.limits import AudioError

_EXTRA = Disposition.comment | Disposition.visual_impaired | Disposition.descriptions | Disposition.karaoke


def choose_track(tracks: Sequence[AudioStream], wanted: str | None) -> AudioStream:
    """Return the track that `wanted` names by its number, counted from 0, or by its language.

    Among several that fit, commentaries and descriptions come last. Then the one that the file marks as its default is
    taken, and else the first.
    """
    fitting = [
        track
        for number, track in enumerate(tracks)
        if wanted is None or wanted.lower() in (str(number), (track.language or "").lower())
    ]
    if not fitting:
        raise AudioError(f"has no sound track {wanted}. Its tracks are: {_list_tracks(tracks)}")
    return min(fitting, key=_rank)


def describe_choice(tracks: Sequence[AudioStream], chosen: AudioStream) -> str:
    number = [track.index for track in tracks].index(chosen.index)
    return f"sound track {number} is used, and --track chooses among {_list_tracks(tracks)}"


def _rank(track: AudioStream) -> tuple[bool, bool, bool]:
    is_unusable = track.codec_context is None or not track.codec_context.sample_rate  # announced, but never sent
    return is_unusable, bool(track.disposition & _EXTRA), not track.disposition & Disposition.default


def _list_tracks(tracks: Sequence[AudioStream]) -> str:
    languages = (track.language if track.language != "und" else None for track in tracks)
    return ", ".join(f"{number} ({name})" if name else str(number) for number, name in enumerate(languages))
