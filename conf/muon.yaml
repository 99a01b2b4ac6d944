# LF-MMI with the Muon optimiser and half the student's epochs: about half the time to train, for a few more errors.
criterion: {kind: lfmmi}
train:
  seed: {optimizer: muon, batch_frames: 4800, learning_rate: 0.008}
  initial:
    optimizer: muon
    batch_frames: 4800
    learning_rate: 0.008
    epochs: 2
    augment: {band_masks: 2, time_masks: 2, time_mask_frames: 20}
