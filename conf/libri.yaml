# One transcribed hour of LibriSpeech and 7.5 untranscribed ones, sized for 2 cores.
network:
  width: 256
train:
  seed:
    epochs: 10
  initial:
    epochs: 4
