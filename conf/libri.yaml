# Cross-entropy and word selection on one transcribed hour of LibriSpeech and 7.5 untranscribed ones, on a small machine.
rounds: 1
criterion: {kind: frame}
search: {beam: 11, lattice_beam: 5, max_active: 3000}
train:
  seed: {epochs: 8, augment: {band_masks: 1}}
  initial: {epochs: 3, augment: {band_masks: 1}}
  retune: {augment: {band_masks: 1}}
