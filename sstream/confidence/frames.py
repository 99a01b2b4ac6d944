"""Frame confidence: the lattice posterior of the pdf that the best path uses."""

import numpy as np

from sstream.confidence.evidence import Evidence
from sstream.kernel import kernel
from sstream.lattice.lattice import Lattice, Scales
from sstream.lattice.posteriors import arc_posteriors


def frame_confidences(lattice: Lattice, scales: Scales, pdf_of_label: np.ndarray, alignment: np.ndarray) -> np.ndarray:
    """Return, for each frame, the lattice posterior of the pdf that `alignment` uses at that frame."""
    starts = lattice.state_frames()[lattice.source]
    posteriors = arc_posteriors(lattice, scales)
    best_pdfs = pdf_of_label[alignment]
    agreement = _agreement(starts, lattice.first_label, lattice.labels, posteriors, pdf_of_label, best_pdfs)
    return np.minimum(agreement, 1).astype(np.float32)


def scaled_frame_confidences(evidence: Evidence) -> np.ndarray:
    """Return frame confidences with all costs multiplied by the lattice scale λ.

    A scale below 1 flattens the posteriors of the paths, and so evens out the confidences.
    """
    assert evidence.lattice is not None
    scales, factor = evidence.scales, evidence.lattice_scale
    scaled = scales._replace(acoustic=factor * scales.acoustic, graph=factor * scales.graph)
    return frame_confidences(evidence.lattice, scaled, evidence.hmm.transitions.pdf, evidence.labels)


@kernel
def _agreement(
    starts: np.ndarray,
    first_label: np.ndarray,
    labels: np.ndarray,
    posteriors: np.ndarray,
    pdf_of_label: np.ndarray,
    best_pdfs: np.ndarray,
) -> np.ndarray:
    """Sum, for each frame, the posteriors of the arcs whose pdf at that frame is the best path's pdf."""
    total = np.zeros(len(best_pdfs))
    for arc in range(len(starts)):
        for n in range(first_label[arc + 1] - first_label[arc]):
            frame = starts[arc] + n
            total[frame] += posteriors[arc] * (pdf_of_label[labels[first_label[arc] + n]] == best_pdfs[frame])
    return total
