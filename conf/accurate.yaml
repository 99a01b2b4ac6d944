# Fewer errors for more time: each student makes more passes over the speech than the default's.
# Give it --words-from too, if you have text.
train: {initial: {epochs: 8}}
