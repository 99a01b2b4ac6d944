"""Perceptual linear prediction (Hermansky, 1990) on the mel bands of the filterbank.

Band energies are weighted for equal loudness and compressed by a cube root. Taken as a power spectrum, they give an
autocorrelation, to which an all-pole model is fitted. The features are the cepstrum of that model, with the log of
its residual energy as C0.
"""

import numpy as np
import scipy.fft

from sstream.kernel import kernel


def plp_cepstra(energies: np.ndarray, centre_hz: np.ndarray, count: int) -> np.ndarray:
    """Return `count` PLP cepstra per frame, from the `energies` of mel bands that are centred on `centre_hz`."""
    square = centre_hz**2
    loudness = np.cbrt(energies * (square / (square + 1.6e5)) ** 2 * (square + 1.44e6) / (square + 9.61e6))
    spectrum = np.pad(loudness, ((0, 0), (1, 1)), "edge")
    return _all_pole_cepstra(np.ascontiguousarray(scipy.fft.irfft(spectrum)[:, :count]))


@kernel
def _all_pole_cepstra(autocorrelations: np.ndarray) -> np.ndarray:
    """Find the predictor `a` by Levinson's recursion, then the cepstrum c[n] = a[n] + Σ k/n c[k] a[n - k]."""
    frames, count = autocorrelations.shape
    cepstra = np.zeros((frames, count), np.float32)
    a = np.zeros(count)
    before = np.zeros(count)
    for frame in range(frames):
        r, c = autocorrelations[frame], cepstra[frame]
        error = r[0]
        for n in range(1, count):
            reflection = r[n]
            for k in range(1, n):
                reflection, before[k] = reflection - a[k] * r[n - k], a[k]
            a[n] = reflection = reflection / error
            for k in range(1, n):
                a[k] = before[k] - reflection * before[n - k]
            error *= max(1 - reflection**2, 1e-5)
        c[0] = np.log(error)
        for n in range(1, count):
            c[n] = a[n]
            for k in range(1, n):
                c[n] += k / n * c[k] * a[n - k]
    return cepstra
