import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import lqrjax
from lqrjax import Problem, Status, tune_batch
from lqrjax.tuning._batch import _run_chunks
from tests import reference

SIZE, FAILING = 37, 5
OPTIONS = {"method": "min_norm", "chunk_size": 8}


def variations(size):
    A = np.tile([[0, 1], [-0.64, -0.16]], (size, 1, 1))
    A[:, 1] *= np.random.default_rng(0).uniform(0.8, 1.2, (size, 2))
    A[FAILING : FAILING + 1, 0, 0] = np.nan
    return Problem(A, [0, 1], [10, 10], 10), 10.0 ** -(3.0 + np.arange(size) % 4)


def run(size=SIZE, **options):
    problem, tol = variations(size)
    return tune_batch(problem, tol=tol, **OPTIONS | options)


def numbers(tuned):
    return np.column_stack([tuned.status, tuned.steps, tuned.cost, tuned.weights.to_vector()])


@pytest.mark.slow
def test_members_end_as_they_do_alone():
    (problem, tol), tuned = variations(SIZE), run()
    assert tuned.history is None and tuned.status[FAILING] == Status.NON_FINITE_INPUT and tuned.ok.sum() == SIZE - 1
    alone = [
        lqrjax.tune(Problem(A, [0, 1], [10, 10], 10), tol=t, method="min_norm")
        for A, t in zip(problem.A, tol, strict=True)
    ]
    assert np.allclose(numbers(tuned), numbers(jax.tree.map(lambda *x: np.stack(x), *alone)), rtol=1e-8, equal_nan=True)
    assert len(set(tuned.steps.tolist())) > 3


@pytest.mark.slow
def test_any_size_reuses_one_program():
    whole = numbers(run())
    compiled = _run_chunks._cache_size()
    for size in (0, 1, 8, 9, 30):
        assert np.allclose(numbers(run(size)), whole[:size], rtol=1e-8, equal_nan=True)
    assert _run_chunks._cache_size() == compiled


@pytest.mark.slow
def test_the_default_method_with_history_and_more_members_than_lanes():
    problem, tol = variations(300)
    tuned = tune_batch(problem, tol=tol, history=True, max_steps=10)
    assert tuned.ok.sum() == 299 and tuned.history.y_f.shape == (300, 11, 3)
    for k in range(0, 300, 23):
        member = jax.tree.map(lambda leaf, k=k: leaf[k], tuned)
        reference.confirm(Problem(problem.A[k], [0, 1], [10, 10], 10), member.weights, tol[k])
        assert np.array_equal(member.history.y_f[member.steps], member.y_f)


@pytest.mark.slow
def test_a_progress_bar_only_when_wanted(capfd):
    run()
    assert capfd.readouterr().err == ""
    run(progress=True)
    assert f"{SIZE}/{SIZE}" in capfd.readouterr().err


def test_batch_axes_must_agree():
    with pytest.raises(ValueError, match=r"A \(3,\), tol \(2,\)"):
        tune_batch(variations(3)[0], tol=[1e-3, 1e-4])


WORKER = """
import sys, jax, numpy
jax.config.update("jax_enable_x64", True)
out, *cluster = sys.argv[1:]
if cluster:
    jax.distributed.initialize(cluster[0], 2, int(cluster[1]), coordinator_bind_address=cluster[0])
else:
    jax.config.update("jax_num_cpu_devices", 2)
from tests.tuning.test_batch import numbers, run
assert jax.device_count() == 2
numpy.save(out, numbers(run()))
"""


@pytest.mark.parametrize("processes", [1, 2], ids=["two devices", "two processes"])
@pytest.mark.slow
def test_spreading_gives_the_results_of_one_device(processes, tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    environment = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, tmp_path / f"{k}.npy", *([address, str(k)] if processes > 1 else [])],
            cwd=Path(__file__).parents[2],
            env=environment | {"JAX_PLATFORMS": "cpu"},
        )
        for k in range(processes)
    ]
    try:
        assert [worker.wait(300) for worker in workers] == [0] * processes
    finally:
        for worker in workers:
            worker.kill()
            worker.wait()
    for k in range(processes):
        assert np.allclose(np.load(tmp_path / f"{k}.npy"), numbers(run()), rtol=1e-8, equal_nan=True)
