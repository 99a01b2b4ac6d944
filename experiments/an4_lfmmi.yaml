# Ways to use the confidences when the language model is weak. Each row sets all that the others change.
all frames: {selection: {unit: frame, top_percent: 100, exponent: 0}}
frames, weighted: {selection: {unit: frame, top_percent: null, exponent: 1}}
the surest words: {selection: {unit: word, top_percent: accuracy, exponent: 0}}
the surest frames: {selection: {unit: frame, top_percent: accuracy, exponent: 0}}
