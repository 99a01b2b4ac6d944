# LF-MMI whose student is trained as its seed is: by AdamW, in small batches, with light augmentation. The regulariser
# is over pdfs, as in Kaldi. This takes longer than the default, for about the same errors.
criterion: {kind: lfmmi}
lfmmi: {cross_entropy_units: pdfs}
train:
  initial:
    optimizer: adamw
    batch_frames: 1200
    learning_rate: 0.003
    augment: {band_masks: 1, time_masks: 0}
