"""`assess` against python-control, a dense simulation and a frequency sweep."""

import control
import jax
import numpy as np
import pytest

from lqrjax import Plant, Specs, Status, assess
from tests import plants, simulation

STEP = Specs(step=[1, -0.5])
TIMES_AND_PEAKS = ("settling_time", "overshoot", "rise_time", "u_peak", "x_peak", "rate_peak")


def looped(seed, **timing):
    """A plant with three states, two inputs and two outputs, and a gain that is not the optimal one."""
    A, B, Q, R, *_ = plants.easy(seed)
    rng = np.random.default_rng(seed)
    plant = Plant(A / (1 + ("discrete" in timing)), B, rng.normal(size=(2, 3)), 0.1 * rng.normal(size=(2, 2)), **timing)
    integrators = 2 * bool(timing)
    K = 0.9 * simulation.lqr_gain(plant, np.pad(Q, (0, integrators)) + 3 * np.eye(3 + integrators), R)
    if integrators:
        return plant, K[:, :3], 0.2 * np.eye(2), K[:, 3:]
    dc = (np.asarray(plant.C) - plant.D @ K) @ np.linalg.solve(B @ K - A, B) + plant.D
    return plant, K, np.linalg.inv(dc), np.zeros((2, 2))


def agree(plant, specs, K, Kr, Ki, **options):
    ours = assess(plant, specs, K, Kr, Ki)
    span = options.pop("span", max(6 * float(ours.settling_time), 100))
    exact = simulation.figures(plant, specs, K, Kr, Ki, span, **options)
    for name in TIMES_AND_PEAKS:
        step = 2 * span / options.get("points", 40_000) * name.endswith("time")
        assert np.allclose(getattr(ours, name), getattr(exact, name), rtol=3e-4, atol=step + 1e-5), (
            name,
            np.array(getattr(ours, name)),
            getattr(exact, name),
        )
    return ours


@pytest.mark.parametrize("timing", [{}, {"sample_time": 0.1}, {"sample_time": 0.5, "discrete": True}], ids=str)
@pytest.mark.slow
def test_several_loops_agree_with_a_dense_simulation_and_a_sweep(timing):
    for seed in range(6):
        plant, K, Kr, Ki = looped(seed, **timing)
        for specs in (Specs(x0=[1, 0, -1]), Specs(disturbance=[0.01, 0, 0], band=0.004 + 0.2 * (not timing)), STEP):
            found = agree(plant, specs, K, Kr, Ki, **({} if specs.disturbance is None else {"span": 400}))
        exact = simulation.margins(plant, np.hstack([K, Ki]) if timing else K)
        assert np.allclose([*found.gain_margin, found.phase_margin, found.delay_margin], exact, rtol=3e-3, atol=1e-5)


def single(A, B, C):
    """One loop, padded with an idle input and output so that it shares the compiled program."""
    return Plant(A, np.column_stack([B, np.zeros(3)]), np.vstack([C, np.zeros(3)]))


def test_single_loops_agree_with_python_control():
    for seed in range(8):
        A, B, *_ = plants.easy(seed)
        B, C = B[:, :1], B[:, 1:].T
        K = control.place(A, B, [-3, -0.6 + 1j * (1 + seed / 2), -0.6 - 1j * (1 + seed / 2)])
        ours = assess(single(A, B, C), Specs(step=[1, 0]), np.vstack([K, np.zeros(3)]), None, np.zeros((2, 2)))
        closed = control.ss(A - B @ K, B, C, 0)
        info = control.step_info(closed / closed.dcgain(), np.linspace(0, 30, 30_001))
        assert np.allclose([ours.settling_time, ours.rise_time], [info["SettlingTime"], info["RiseTime"]], atol=2e-3)
        assert np.isclose(ours.overshoot, info["Overshoot"], rtol=1e-4)
        gains, phases, _, _, crossovers, _ = control.stability_margins(control.ss(A, B, K, 0), returnall=True)
        assert np.isclose(ours.phase_margin, np.abs(phases).min(initial=np.inf))
        assert np.isclose(ours.delay_margin, (np.radians(phases % 360) / crossovers).min(initial=np.inf))
        assert np.allclose(ours.gain_margin, [gains[gains < 1].max(initial=0), gains[gains > 1].min(initial=np.inf)])


def test_a_fast_ripple_and_a_slow_tail_count():
    none, step = np.zeros((2, 3)), Specs(step=[1, 0])
    ripple = single([[-1, 0, 0], [0, -0.05, 300], [0, -300, -0.05]], [1, 9, 0], [1, 1, 0])
    found = agree(ripple, step, none, np.eye(2), np.zeros((2, 2)), span=40, points=1_500_000)
    assert np.isclose(found.settling_time, 20 * np.log(0.03 / 0.02), rtol=0.1)
    tail = single(-np.diag([1e4, 1, 1e-4]), [0.95e4, 0, 0.05e-4], [1, 1, 1])
    assert np.isclose(assess(tail, step, none, np.eye(2)).settling_time, 1e4 * np.log(0.05 / 0.02), rtol=1e-9)


def test_what_happens_between_samples_counts():
    A = [[-1, 0, 0], [0, -0.5, 20 * np.pi], [0, -20 * np.pi, -0.5]]  # a whole turn in each sample
    plant = Plant(A, [[1, 0], [10, 0], [0, 1]], [[1, 1, 0], [0, 1, 0]], sample_time=0.1)
    Ki = np.array([[0.01, 0], [0, 2]])
    found = agree(plant, Specs(step=[1, 0], band=[0.05, 1]), np.zeros((2, 3)), np.eye(2), Ki, span=300, points=600_000)
    assert found.overshoot > 1


def test_an_unstable_loop_is_an_answer():
    found = assess(single(np.eye(3), [1, 0, 0], [1, 0, 0]), STEP, np.zeros((2, 3)), np.eye(2))
    assert found.status == Status.UNSTABLE_LOOP and found.settling_time == np.inf and found.phase_margin == 0


def test_gradients_agree_with_differences():
    plant, K, Kr, _ = looped(1)

    def total(K):
        found = assess(plant, STEP, K, Kr)
        return sum(getattr(found, name).sum() for name in (*TIMES_AND_PEAKS, "phase_margin", "delay_margin"))

    direction = np.cos(np.arange(6.0)).reshape(2, 3)
    slope = (total(K + 1e-5 * direction) - total(K - 1e-5 * direction)) / 2e-5
    assert np.isclose((jax.jit(jax.grad(total))(K) * direction).sum(), slope, rtol=2e-3)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: Specs(step=1, x0=1), "separate tests"),
        (lambda: Specs(settling_time=1), "needs a step"),
        (lambda: Specs(disturbance=1), "needs a band"),
        (lambda: Specs(step=1, settling_time=-1), "settling_time must be positive"),
        (lambda: assess(Plant(-1, 1), Specs(step=[1, 2]), 0), r"step must have shape \(1,\)"),
        (lambda: assess(Plant(-1, 1), Specs(step=1), [1, 2]), r"K must have shape \(1, 1\)"),
        (lambda: assess(Plant(-1, 1, 0), Specs(x0=1), 0), "no default band"),
        (lambda: Plant(np.eye(2), [0, 1], [1, 0, 0]), "C must have shape"),
    ],
)
def test_bad_arguments_are_named(call, words):
    with pytest.raises(ValueError, match=words):
        call()
