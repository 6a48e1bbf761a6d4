"""What can be shown about accelerators without one: the programs lower, call no host code, and keep their precision."""

import re

import jax
import numpy as np
import pytest

import lqrjax
from tests import plants

PROBLEM, WEIGHTS = plants.posed(*(np.float32(M) for M in plants.easy(0, 14, 3)))
BATCH = jax.tree.map(lambda leaf: np.stack([leaf] * 2), (PROBLEM, WEIGHTS))
DEVICE_CALLS = re.compile(
    "cu|Lu|Cholesky|Qr|Eigh|ProductOfElementaryHouseholderReflectors|mhlo.topk|TopK|Sharding"
)  # CUDA's libraries, and what XLA expands itself

PROGRAMS = {
    "solve and its gradient": (
        jax.value_and_grad(lambda problem, weights: lqrjax.solve(problem, weights).u(0.5).sum(), argnums=(0, 1)),
        (PROBLEM, WEIGHTS),
    ),
    "lqr": (lambda p, w: lqrjax.lqr(p.A, p.B, w.Q, w.R).K, (PROBLEM, WEIGHTS)),
    "lyapunov": (lambda p, w: lqrjax.linalg.solve_continuous_lyapunov(p.A, w.Q), (PROBLEM, WEIGHTS)),
    "tvlqr": (
        jax.grad(
            lambda p, w: sum(
                lqrjax.tvlqr(p.A, p.B, w.Q, w.R, w.Sf, p.x0, steps=3, scan=scan).cost for scan in ("auto", "sequential")
            )
        ),
        (PROBLEM, WEIGHTS),
    ),
    "design": (
        lambda p, w: lqrjax.design(
            lqrjax.Plant(p.A, p.B, sample_time=p.tf), lqrjax.Specs(x0=p.x0, phase_margin=30), limits=lqrjax.Limits(9)
        ),
        (PROBLEM, WEIGHTS),
    ),
    "vmap(tune)": (jax.vmap(lambda p, w: lqrjax.tune(p, w, tol=1e-2, limits=lqrjax.Limits(9)).weights), BATCH),
}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.slow
def test_exports_for_cuda_and_tpu(name):
    program, inputs = PROGRAMS[name]
    with jax.enable_x64(False):
        text = jax.export.export(jax.jit(program), platforms=["cuda", "tpu"])(*inputs).mlir_module()
    calls = set(re.findall(r"custom_call @([\w.]+)", text))
    assert all(DEVICE_CALLS.match(call) for call in calls), calls
    products = [line for line in text.splitlines() if "stablehlo.dot_general" in line]
    assert products and all("precision = [HIGHEST, HIGHEST]" in line for line in products)
    assert "xf64>" not in text
