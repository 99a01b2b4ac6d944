"""Kaldi's pitch features: the probability of voicing, the normalised log pitch, and its slope."""

import numpy as np

PITCH_FEATURES = 3


def pitch_features(samples: np.ndarray, rate: int, frames: int) -> np.ndarray:
    """Return [frames, 3] pitch features of `samples`, which must be scaled like 16-bit integers.

    The pitch tracker ends a frame or two early, so its last frame is repeated.
    """
    import kaldi_native_fbank as knf

    tracking, processing = knf.PitchExtractionOptions(), knf.ProcessPitchOptions()
    tracking.samp_freq, processing.delta_pitch_noise_stddev = rate, 0
    found = np.asarray(knf.compute_and_process_kaldi_pitch(tracking, processing, samples), np.float32)
    if not len(found):
        return np.zeros((frames, PITCH_FEATURES), np.float32)
    return found[np.minimum(np.arange(frames), len(found) - 1)]
