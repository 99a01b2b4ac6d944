"""The Triton kernels beside the Numba ones: in Triton's interpreter on the CPU, and under `make test-gpu` on a GPU."""

import math
import os
import subprocess
import sys
from collections import Counter

import numpy as np
import pytest
import torch

from sstream.criteria import graph_logprob
from sstream.criteria.ctc import WILDCARD, TokenArc, ctc_graph, ctc_graphs, ctc_logprobs
from sstream.criteria.denominator import denominator_graphs, kernel_pass
from sstream.criteria.graph_logprob import device_pass
from sstream.criteria.numerator import log_numerator, numerator_graphs
from sstream.hmm.splitting import split
from tests.criteria.test_lfmmi import decode, gradient, objective_and_batch, random_graph, system  # noqa: F401

pytest.importorskip("triton")
pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")


@pytest.fixture
def on(device):
    if device == "cpu" and torch.cuda.is_available():
        pytest.skip("the kernels are compiled for the GPU, and not interpreted")
    return device


def assert_agree(found, expected):
    for ours, theirs in zip(found, expected, strict=True):
        torch.testing.assert_close(ours.cpu().double(), theirs.double(), rtol=1e-6, atol=1e-4)


def noise(seed, *shape):
    return 3 * torch.randn(*shape, generator=torch.manual_seed(seed))


@pytest.mark.parametrize("leak", [0.0, 0.1])
@pytest.mark.parametrize(("states", "arcs", "frames"), [(5, 12, 7), (150, 900, 4), (1100, 2500, 2)])
def test_the_denominator(on, leak, states, arcs, frames):
    graph, scores = random_graph(np.random.default_rng(states), states, arcs, 9), noise(0, 2, frames, 9)
    assert_agree(
        device_pass(scores.to(on), denominator_graphs(graph, torch.device(on)), leak), kernel_pass(scores, graph, leak)
    )


@pytest.mark.parametrize("smart", [False, True])
def test_numerators_of_lattices_at_an_utterances_edges_and_with_no_path(on, system, smart):  # noqa: F811
    lattices = [decode(system, seed, frames=20)[2]() for seed in range(2)]
    numerators = [split(each, first, first + 8, 1, 0.5, smart) for each in lattices for first in (-3, 6, 15)]
    broken = numerators[1]._replace(phones=numerators[1].phones[numerators[1].phones["target"] != 1])
    numerators, scores = [*numerators, broken, None], noise(1, 8, 8, system[0].pdfs)
    expected = log_numerator(scores, numerators)
    assert expected[0].isfinite().tolist() == [True] * 6 + [False] * 2
    assert not smart or any((each.phones["start"] == each.phones["end"]).any() for each in numerators[:6])
    assert_agree(device_pass(scores.to(on), numerator_graphs(numerators)), expected)
    assert_agree(device_pass(scores[:1].to(on), numerator_graphs([None])), [each[-1:] for each in expected])


def test_ctc_with_wildcards_a_lattice_and_too_few_frames(on):
    wildcard = [TokenArc(0, 1, [1, 1]), TokenArc(1, 2, [WILDCARD], frames=(4, 8)), TokenArc(2, 3, [3])]
    lattice = [TokenArc(0, 1, [1], 0.5), TokenArc(0, 1, [2, 3], 1.5), TokenArc(0, 2, [4]), TokenArc(1, 2, [], 0.2)]
    graphs = [*(ctc_graph(arcs, 0) for arcs in (wildcard, lattice, wildcard, [])), None]
    lengths, scores = [12, 7, 3, 5, 4], noise(2, 5, 12, 5).log_softmax(dim=2)
    expected = ctc_logprobs(scores, lengths, graphs)
    assert expected[0].isfinite().tolist() == [True, True, False, True, False]
    assert_agree(device_pass(scores.to(on), ctc_graphs(lengths, graphs)), expected)


@pytest.mark.parametrize("loss", ["ctc", "numerator", "denominator"])
def test_a_minute_in_one_piece(on, system, loss):  # noqa: F811
    """The interpreter is slow, so it gets a tenth of the frames, with scores that make the total as large."""
    frames, scale = (2000, 1) if on == "cuda" else (200, 6)
    scores = (scale * noise(3, 1, frames, system[0].pdfs)).clamp(-30, 30)
    if loss == "ctc":
        graphs = [ctc_graph([TokenArc(0, 1, np.random.default_rng(0).integers(1, 4, frames // 8).tolist())], 0)]
        scores = scores.log_softmax(dim=2)
        found, expected = (
            device_pass(scores.to(on), ctc_graphs([frames], graphs)),
            ctc_logprobs(scores, [frames], graphs),
        )
    elif loss == "numerator":
        numerators = [split(decode(system, 0, frames, beam=0.5)[2](), 0, frames, 1, 0.5, smart=False)]
        found, expected = device_pass(scores.to(on), numerator_graphs(numerators)), log_numerator(scores, numerators)
    else:
        graph = system[2].graph()
        found = device_pass(scores.to(on), denominator_graphs(graph, torch.device(on)), 0.1)
        expected = kernel_pass(scores, graph, 0.1)
    assert 500 < expected[0].abs() < math.inf
    assert_agree(found, expected)


@pytest.fixture
def with_kernels(on, monkeypatch):
    """Make every loss take its device path, with the guards as a new process has them."""
    for module in "criteria.graph_logprob", "criteria.denominator", "train.objectives":
        monkeypatch.setattr(f"sstream.{module}.has_kernels", lambda device: device.type == on)
    monkeypatch.setattr(graph_logprob, "_compared", Counter())
    monkeypatch.setattr(graph_logprob, "_distrusted", set())


def test_the_whole_objective_with_weights_of_zero_has_the_cpus_gradient(on, system, request, monkeypatch):  # noqa: F811
    good, weights = split(decode(system, 0)[2](), 0, 10, 1, 0.5, smart=True), torch.rand(3, 10)
    weights[0], weights[1, 4:] = 0, 0
    objective, batch = objective_and_batch(system, [good, good, None], weights)
    expected, expected_gradient = gradient(objective, batch)
    request.getfixturevalue("with_kernels")
    monkeypatch.setattr(graph_logprob, "_COMPARED_BATCHES", 0)
    collated = objective.to(on).collate(batch).to(on)
    outcome = objective(collated)
    found = torch.cat([part.flatten() for part in torch.autograd.grad(outcome.loss, objective.parameters())])
    assert collated.graphs is not None and outcome.dropped == 1
    assert_agree([outcome.loss, found], [expected.loss, expected_gradient])


@pytest.mark.parametrize("fault", ["none", "wrong", "crash"])
def test_a_faulty_kernel_never_gives_a_gradient_in_silence(on, with_kernels, monkeypatch, capsys, fault):
    from sstream.criteria import triton_kernels

    launch, graphs = triton_kernels.launch, [ctc_graph([TokenArc(0, 1, [1, 2])], 0)]
    scores, launches = noise(4, 1, 4, 3).log_softmax(dim=2), []
    expected = -torch.nn.functional.ctc_loss(scores[0], torch.tensor([1, 2]), [4], [2], reduction="sum")

    def faulty(*arguments):
        launches.append(1)
        assert fault != "crash", "no compiler"
        totals, posteriors, masses = launch(*arguments)
        return totals, posteriors.roll(int(fault == "wrong"), 2), masses * (1 + (len(launches) == 5))

    monkeypatch.setattr(triton_kernels, "launch", faulty)
    results = [ctc_logprobs(scores.to(on), [4], graphs) for _ in range(5)]
    assert ("The GPU kernel for CTC is not used" in capsys.readouterr().err) == (fault != "none")
    assert len(launches) == (5 if fault == "none" else 1)
    for total, posteriors in results[:4]:
        assert_agree([total[0], posteriors], [expected, results[0][1].cpu()])
    assert all(each.isnan().all() == (fault == "none") for each in results[4])


COMPILE = """
import sys, triton
from triton.backends.compiler import GPUTarget
from triton.compiler import ASTSource
from sstream.criteria.triton_kernels import arc_posteriors, recursions

types = dict.fromkeys(["scores", "costs", "posteriors", "masses"], "*fp32") | {"log_leak": "fp32"}
types |= dict.fromkeys(["graphs", "first_arc", "arcs"], "*i32")
types |= dict.fromkeys(["boundary", "values", "totals"], "*fp64")
sizes = {"STATES": 256, "ARCS": 4}
for kernel, constants in (recursions, sizes | {"IS_LEAKY": True}), (arc_posteriors, sizes):
    signature = {name: "constexpr" if name in constants else types.get(name, "i32") for name in kernel.arg_names}
    compiled = triton.compile(ASTSource(kernel, signature, constants), target=GPUTarget("cuda", int(sys.argv[1]), 32))
    print(len(compiled.asm["cubin"]) > 0, "ld.global.nc" in compiled.asm["ptx"])
"""


@pytest.mark.parametrize("capability", ["80", "90"])
def test_the_kernels_compile_for_real_gpus(capability, tmp_path):
    """No load may take the read-only path, since a program reads what its other threads have just written."""
    environment = os.environ | {"TRITON_INTERPRET": "0", "TRITON_CACHE_DIR": str(tmp_path)}
    done = subprocess.run([sys.executable, "-c", COMPILE, capability], env=environment, capture_output=True, text=True)
    assert done.stdout.split() == ["True", "False"] * 2, done.stderr[-3000:]
