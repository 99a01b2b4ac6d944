import os

import pytest
import torch

# Before Triton is imported. Without a GPU, its kernels run in its interpreter.
os.environ.setdefault("TRITON_INTERPRET", "0" if torch.cuda.is_available() else "1")

NEEDS_GPU = [pytest.mark.gpu, pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")]


@pytest.fixture(params=["cpu", pytest.param("cuda", marks=NEEDS_GPU)])
def device(request, monkeypatch):
    """Tests with this fixture run the same batched code on the CPU, and under `make test-gpu` on a GPU."""
    monkeypatch.setattr(torch.backends.cudnn, "allow_tf32", False)
    return request.param
