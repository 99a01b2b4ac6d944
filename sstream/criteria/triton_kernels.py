"""Forward and backward over a `GraphBatch`, in Triton.

With w the log-probability of an arc plus its label's score at the frame t:

    α[t + 1, target] = log Σ exp(α[t, source] + w)        β[t, source] = log Σ exp(w + β[t + 1, target])

and the posterior of an arc at t is exp(α[t, source] + w + β[t + 1, target] - total). The two recursions mirror each
other, so one kernel runs both at once, with a program for each row and direction. A program gathers the arcs of each
state, so it needs no atomic operation, and only its own threads wait for each other after a frame. The sums of a long
utterance lose too many digits in float32, so α and β are float64, and only their differences are float32.

In a leaky HMM, `leak` times the whole mass restarts from the initial distribution before each frame:

    α[t, s] += leak × initial[s] × Σ α[t]        β[t, s] += leak × Σ initial × β[t]        (in probabilities)
"""

import math

import torch
import triton
import triton.language as tl

from sstream.criteria.graph_batch import GraphBatch

LOG_ZERO = -1e30  # It is finite, so that no difference is NaN.
_LOG_ZERO = tl.constexpr(LOG_ZERO)
_ARCS_AT_ONCE = 4
_MOST_STATES_AT_ONCE = 1024
_LEAST_POSTERIOR = tl.constexpr(1e-12)


@triton.jit
def _log_add(first, second):
    best = tl.maximum(first, second)
    return best + tl.log(1.0 + tl.exp((tl.minimum(first, second) - best).to(tl.float32)))


@triton.jit
def _arc_scores(arcs, costs, arc_count, arc, is_arc, values, scores, frame):
    """Return the value of the state at each arc's other end plus w, and the arc's label."""
    label = tl.load(arcs + arc_count + arc, is_arc, -1)
    first, end = tl.load(arcs + 2 * arc_count + arc, is_arc, 0), tl.load(arcs + 3 * arc_count + arc, is_arc, 0)
    is_open = is_arc & (first <= frame) & (frame < end)
    value = tl.load(values + tl.load(arcs + arc, is_open, 0), is_open, _LOG_ZERO)
    value = value + tl.load(scores + label, is_open & (label >= 0), 0.0) - tl.load(costs + arc, is_open, 0.0)
    return tl.maximum(value, _LOG_ZERO, propagate_nan=tl.PropagateNan.ALL), label


@triton.jit
def _log_sum(values, weights, weighted, states, STATES: tl.constexpr):
    """Return log Σ exp(values + weights) over the states. Only the first `weighted` have weights."""
    total = tl.full([STATES], _LOG_ZERO, tl.float64)
    for first in range(0, states, STATES):
        state = first + tl.arange(0, STATES)
        value = tl.load(values + state, state < states, _LOG_ZERO)
        total = _log_add(total, value + tl.load(weights + state, state < weighted, 0.0))
    best = tl.max(total)
    return best + tl.log(tl.sum(tl.exp((total - best).to(tl.float32))))


@triton.jit
def _leak(values, initial, log_leak, direction, states, STATES: tl.constexpr):
    mass = log_leak + _log_sum(values, initial, states * direction, states, STATES)
    tl.debug_barrier()
    for first in range(0, states, STATES):
        state = first + tl.arange(0, STATES)
        added = mass + tl.load(initial + state, state < states * (1 - direction), 0.0)
        tl.store(values + state, _log_add(tl.load(values + state, state < states, _LOG_ZERO), added), state < states)
    tl.debug_barrier()


@triton.jit(do_not_specialize=["rows", "frames", "labels", "graph_count", "entries", "arc_count", "width"])
def recursions(
    scores, graphs, first_arc, arcs, costs, boundary, values, totals, log_leak,
    rows, frames, labels, graph_count, entries, arc_count, width,
    IS_LEAKY: tl.constexpr, STATES: tl.constexpr, ARCS: tl.constexpr,
):  # fmt: skip
    """Fill `values` [2, rows, frames + 1, width] with α and β, and `totals` [2, rows] with the sum that each gives."""
    row, direction = tl.program_id(0).to(tl.int64), tl.program_id(1).to(tl.int64)
    graph, is_backward = row % graph_count, direction == 1
    base, stride, states = tl.load(graphs + 5 * graph), tl.load(graphs + 5 * graph + 1), tl.load(graphs + 5 * graph + 2)
    first_frame, end_frame = tl.load(graphs + 5 * graph + 3), tl.minimum(tl.load(graphs + 5 * graph + 4), frames)
    first_arc, arcs, costs = (
        first_arc + direction * (entries + 1),
        arcs + direction * 4 * arc_count,
        costs + direction * arc_count,
    )
    values, initial = values + (direction * rows + row) * (frames + 1) * width, boundary + graph * width
    start = values + tl.where(is_backward, end_frame, first_frame).to(tl.int64) * width
    for first in range(0, states, STATES):
        state = first + tl.arange(0, STATES)
        tl.store(
            start + state, tl.load(initial + direction * graph_count * width + state, state < states), state < states
        )
    tl.debug_barrier()
    for step in range(end_frame - first_frame):
        frame = tl.where(is_backward, end_frame - 1 - step, first_frame + step).to(tl.int64)
        before, after = values + (frame + direction) * width, values + (frame + 1 - direction) * width
        if IS_LEAKY:  # noqa: SIM102
            if direction == 0:
                _leak(before, initial, log_leak, direction, states, STATES)
        for first in range(0, states, STATES):
            state = first + tl.arange(0, STATES)
            entry = first_arc + base + stride * frame + state
            low, high = tl.load(entry, state < states, 0), tl.load(entry + 1, state < states, 0)
            best, total = tl.full([STATES], _LOG_ZERO, tl.float64), tl.zeros([STATES], tl.float32)
            for done in range(0, tl.max(high - low), ARCS):
                arc = low[:, None] + done + tl.arange(0, ARCS)[None, :]
                own_scores = scores + (row * frames + frame) * labels
                value, _ = _arc_scores(arcs, costs, arc_count, arc, arc < high[:, None], before, own_scores, frame)
                new_best = tl.maximum(best, tl.max(value, 1))
                total *= tl.exp((best - new_best).to(tl.float32))
                total += tl.sum(tl.exp((value - new_best[:, None]).to(tl.float32)), 1)
                best = new_best
            tl.store(after + state, best + tl.log(tl.where(total == 0, 1.0, total)), state < states)
        tl.debug_barrier()
        if IS_LEAKY:  # noqa: SIM102
            if direction == 1:
                _leak(after, initial, log_leak, direction, states, STATES)
    last = values + tl.where(is_backward, first_frame, end_frame).to(tl.int64) * width
    opposite = initial + (1 - direction) * graph_count * width
    tl.store(totals + direction * rows + row, _log_sum(last, opposite, states, states, STATES))


@triton.jit(do_not_specialize=["rows", "frames", "labels", "graph_count", "arc_count", "width"])
def arc_posteriors(
    scores, graphs, first_arc, arcs, costs, values, totals, posteriors, masses,
    rows, frames, labels, graph_count, arc_count, width,
    STATES: tl.constexpr, ARCS: tl.constexpr,
):  # fmt: skip
    """Add up one frame's `posteriors` by label. `masses` gets their sum, wildcards included, which must be 1."""
    position = tl.program_id(0).to(tl.int64)
    row, frame = position // frames, position % frames
    graph, total = graphs + 5 * (row % graph_count), tl.load(totals + row)
    if (tl.load(graph + 3) <= frame) & (frame < tl.load(graph + 4)) & (total > _LOG_ZERO / 2):
        states, entries = tl.load(graph + 2), first_arc + tl.load(graph) + tl.load(graph + 1) * frame
        alpha = values + (row * (frames + 1) + frame) * width
        beta = values + ((rows + row) * (frames + 1) + frame + 1) * width
        mass = tl.zeros([STATES], tl.float32)
        for first in range(0, states, STATES):
            state = first + tl.arange(0, STATES)
            low, high = tl.load(entries + state, state < states, 0), tl.load(entries + state + 1, state < states, 0)
            onward = tl.load(beta + state, state < states, _LOG_ZERO) - total
            for done in range(0, tl.max(high - low), ARCS):
                arc = low[:, None] + done + tl.arange(0, ARCS)[None, :]
                own_scores = scores + position * labels
                value, label = _arc_scores(arcs, costs, arc_count, arc, arc < high[:, None], alpha, own_scores, frame)
                posterior = tl.exp((value + onward[:, None]).to(tl.float32))
                counts = (label >= 0) & (posterior > _LEAST_POSTERIOR)
                tl.atomic_add(posteriors + position * labels + label, posterior, counts, sem="relaxed")
                mass += tl.sum(posterior, 1)
        tl.store(masses + position, tl.sum(mass))


def launch(scores: torch.Tensor, batch: GraphBatch, leak: float) -> tuple[torch.Tensor, torch.Tensor, torch.Tensor]:
    """Return `totals`, `posteriors` and `masses` for contiguous float32 `scores` [rows, frames, labels]."""
    (rows, frames, labels), (_, graph_count, width) = scores.shape, batch.boundary.shape
    values = scores.new_empty((2, rows, frames + 1, width), dtype=torch.float64)
    totals, posteriors, masses = values.new_empty(2, rows), torch.zeros_like(scores), scores.new_ones(rows, frames)
    if scores.is_meta:
        return totals, posteriors, masses
    # An empty tensor has no address, so a batch with no arcs at all gets one that is never read.
    arcs, costs = (each if each.numel() else each.new_zeros(1) for each in (batch.arcs, batch.costs))
    graph = batch.graphs, batch.first_arc, arcs, costs
    entries, arc_count = batch.first_arc.shape[1] - 1, batch.costs.shape[1]
    states = min(max(triton.next_power_of_2(width), 128), _MOST_STATES_AT_ONCE)
    sizes = {"STATES": states, "ARCS": _ARCS_AT_ONCE, "num_warps": max(states // 64, 4)}
    recursions[rows, 2](
        scores, *graph, batch.boundary.clamp(min=LOG_ZERO), values, totals, math.log(leak or 1),
        rows, frames, labels, graph_count, entries, arc_count, width, IS_LEAKY=leak > 0, **sizes,
    )  # fmt: skip
    arc_posteriors[rows * frames,](
        scores, *graph, values, totals, posteriors, masses, rows, frames, labels, graph_count, arc_count, width, **sizes
    )
    return totals, posteriors, masses
