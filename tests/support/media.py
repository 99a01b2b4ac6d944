"""Audio and video files in the formats that libsndfile cannot write."""

import io

import av
import numpy as np
import soundfile


class _Pipe:
    """An output that cannot seek, so that an encoder cannot go back to fill in its header."""

    def __init__(self, file):
        self.write = file.write


def encode(samples, format, codec, rate=16000, piped=False, video=False, options=None, starts=(0,)):
    """Return the bytes of a file with mono `samples`, which are heard from each of the seconds in `starts`."""
    buffer = io.BytesIO()
    with av.open(_Pipe(buffer) if piped else buffer, "w", format, options) as container:
        picture = container.add_stream("mpeg4", 25, width=32, height=32) if video else None
        if samples is not None:
            sound = container.add_stream(codec, rate, layout="mono")
            sound.bit_rate = 64000
        for _ in range(25 if video else 0):
            container.mux(picture.encode(av.VideoFrame.from_ndarray(np.zeros((32, 32, 3), np.uint8))))
        container.mux(picture.encode() if video else [])
        if samples is not None:
            for start in starts:
                frame = av.AudioFrame.from_ndarray(samples[None].astype(np.float32), "flt", "mono")
                frame.rate, frame.pts = rate, round(start * rate)
                container.mux(sound.encode(frame))
            container.mux(sound.encode())
    return buffer.getvalue()


def sound_file(samples, format="WAV", subtype=None, rate=16000, **options):
    buffer = io.BytesIO()
    soundfile.write(buffer, samples, rate, subtype, format=format, **options)
    return buffer.getvalue()


def level(samples):
    return float(np.sqrt(np.mean(np.square(samples))))
