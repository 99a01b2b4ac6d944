"""Noise-contrastive estimation (Gutmann and Hyvärinen, 2012), which needs no softmax over all tied states.

The network's output z(s) is taken as log P(s | o), with no normalisation. Against ν labels drawn from a noise
distribution q, the log-odds that a label is the true one are z(s) - log ν q(s). A frame's loss is the logistic loss of
telling its target from the noise labels:

    -log σ(log-odds of the target) - Σ log σ(-log-odds of each noise label)
"""

import math

import torch
from torch.nn.functional import logsigmoid


def noise_contrastive(
    target_scores: torch.Tensor,
    noise_scores: torch.Tensor,
    target_log_noise: torch.Tensor,
    noise_log_noise: torch.Tensor,
    weights: torch.Tensor,
) -> torch.Tensor:
    """Return the weighted sum of the frames' losses.

    `target_scores` [...] and `noise_scores` [..., ν] are z of the targets and of the noise labels. `target_log_noise`
    and `noise_log_noise` are log q of the same labels.
    """
    log_count = math.log(noise_scores.shape[-1])
    true = logsigmoid(target_scores - target_log_noise - log_count)
    false = logsigmoid(noise_log_noise + log_count - noise_scores).sum(dim=-1)
    return -((true + false) * weights).sum()
