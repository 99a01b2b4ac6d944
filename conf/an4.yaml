# AN4: 5 transcribed minutes and 33 untranscribed ones, in under 5 minutes on 2 cores.
train:
  seed:
    epochs: 30
  initial:
    epochs: 10
