# One transcribed hour of LibriSpeech and 7.5 untranscribed ones, sized for a small machine.
network:
  width: 256
search:
  beam: 11
  lattice_beam: 5
  max_active: 3000
train:
  seed:
    epochs: 8
    chunk_frames: 32
    augment: {band_masks: 1}
  initial:
    epochs: 3
    chunk_frames: 32
    augment: {band_masks: 1}
  retune:
    chunk_frames: 32
    augment: {band_masks: 1}
