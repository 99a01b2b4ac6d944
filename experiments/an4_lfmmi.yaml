# Tables 2 to 4 of Manohar and others (2018). Each row differs from smart splitting with tolerance 1, LM scale 0.5, beam 4.
best-path words: {lfmmi.supervision: best_words}
best-path phones: {lfmmi.supervision: best_phones}
naive splitting: {lfmmi.supervision: naive}
no splitting, evened by silence: {lfmmi.supervision: whole_silence}
no splitting, evened by speed: {lfmmi.supervision: whole_speed}
smart splitting: {oracle: true}
tolerance 0: {lfmmi.tolerance: 0}
tolerance 2: {lfmmi.tolerance: 2}
LM scale 0, beam 0: {lfmmi: {lm_scale: 0, beam: 0}}
LM scale 0, beam 2: {lfmmi: {lm_scale: 0, beam: 2}}
LM scale 0, beam 4: {lfmmi: {lm_scale: 0, beam: 4}}
LM scale 0.5, beam 2: {lfmmi.beam: 2}
LM scale 0.5, beam 8: {lfmmi.beam: 8}
# Not from the paper.
transcribed speech once: {selection.transcribed_repeats: 1}
best words of the seed and the GMM: {combine: {model: gmm, weight: 0.5}, selection: {unit: word, exponent: 1}}
