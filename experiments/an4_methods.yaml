# Each row differs from word selection in one method.
word selection: {}
no confidences: {selection.top_percent: 100}
MBR confidence with homophones apart: {selection.confidence: word}
threshold of 0.9: {selection.threshold: 0.9}
selection and weighting: {selection.top_percent: accuracy, selection.exponent: 2}
transcribed speech three times: {selection.transcribed_repeats: 3}
soft targets, all words: {selection.soft_targets: true, selection.top_percent: 100}
frames at lattice scale 0.3: {selection.lattice_scale: 0.3}
network confidence of words: {selection.confidence: network}
network confidence of sentences: {selection.confidence: network_sentence, selection.unit: sentence}
state confidence: {selection.confidence: state}
phone confidence: {selection.confidence: phone}
calibrated words, weighted: {selection.confidence: calibrated_word, selection.exponent: 2}
calibrated frames, weighted: {selection.confidence: calibrated_frame, selection.exponent: 2}
oracle sentences: {selection.confidence: oracle_sentence, selection.unit: sentence, selection.exponent: 2}
oracle words: {selection.confidence: oracle_word, selection.exponent: 1}
oracle phones: {selection.confidence: oracle_phone, selection.exponent: 1}
oracle tied states: {selection.confidence: oracle_state, selection.exponent: 1}
re-tuning with a new output layer: {train.retune: {new_output: true, epochs: 6, learning_rate: 0.002}}
two output layers: {train.initial.two_outputs: true}
up to three rounds: {rounds: 3}
combination with the GMM: {combine.model: gmm}
state-level loss: {criterion.kind: state}
phone-level loss: {criterion.kind: phone}
noise-contrastive estimation: {criterion.kind: nce}
