# Selection keeps as many units as the word accuracy on dev. The exponents are among the papers' best, and not tuned.
no confidences: {selection.top_percent: 100}
sentence selection: {selection.unit: sentence}
sentence weighting: {selection.unit: sentence, selection.exponent: 3.5}
word selection: {oracle: true}
word weighting: {selection.exponent: 7}
frame selection: {selection.unit: frame}
frame weighting: {selection.unit: frame, selection.exponent: 2}
