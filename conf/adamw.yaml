# LF-MMI by AdamW, in small batches, with light augmentation and a student that starts from new weights. The regulariser
# is over pdfs, as in Kaldi. This takes longer than the default, for about the same errors.
criterion: {kind: lfmmi}
warm_start: false
lfmmi: {cross_entropy_units: pdfs}
train:
  seed: &adamw
    optimizer: adamw
    batch_frames: 1200
    learning_rate: 0.003
    augment: {band_masks: 1, time_masks: 0}
  initial: *adamw
