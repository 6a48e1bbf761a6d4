"""The default tuner: damped minimum-norm steps in relative coordinates, with a restart after each stall.

Each round is one of three moves, and all three try their weights in the same inner loop, so that the solver is
compiled once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp

from lqrjax.linalg._flow import any_failed, first_failure, repeat, select, when
from lqrjax.linalg._kernels import Code, Flag, Scalar, Vector, mm
from lqrjax.regulator._problem import Weights
from lqrjax.status import Status
from lqrjax.tuning._goal import Options, Task
from lqrjax.tuning._result import History, Tuning, blank_history, conclude, recorded, unsolved
from lqrjax.tuning._starts import Restart, bryson, lifted
from lqrjax.tuning._step import DAMPINGS, LENGTHS, Probe
from lqrjax.tuning._structure import Chart, all_definite, forms
from lqrjax.tuning._trial import Trial, evaluate, linear_model

START, CORRECT, RESTART = range(3)

OVERSHOOT = 8.0  # a move that ends this far below tol is shortened
TRIMS = 8
# Without limits a restart is sure to help, so it comes early. Within limits it is a fresh guess, so it comes late.
# The entries are for the first EAGER restarts without limits, for the later ones, and for any within limits.
SLOW_GAIN, PATIENCE = (1.2, 0.5, 0.15), (1, 2, 3)
EAGER = 2
FIRST_DECAY = 1.2  # what a first restart asks of the slowest mode, over the start's shortfall
# Restarts within limits: e-folds of decay over the horizon, the factor on Q, and the factor on Sf.
GUESSES = (
    (0, 1e-2, 1),
    (6, 1e-4, 1e3),
    (2, 1e-6, 1),
    (10, 1e-4, 1),
    (4, 1e-8, 1e3),
    (1, 1e2, 1e3),
    (14, 1e-6, 1),
    (8, 1, 1e3),
)
FRUITLESS = 4  # restarts in a row that find nothing better; half as many if a peak stays FAR over its bound
FAR = 1.5
NOTICEABLE = 0.03  # of the distance from the goal
BINDING = 0.9


class Best(NamedTuple):
    row: History
    merit: Scalar
    peak: Scalar
    in_the_noise: Flag


class State(NamedTuple):
    move: Code  # the next one
    trial: Trial  # where the search stands
    origin: Weights  # the definite start that restarts build on
    shortfall: Scalar  # the start's distance from tol, in e-folds
    best: Best
    history: History | None
    steps: Code
    slow: Code  # steps in a row
    restarts: Code
    fruitless: Code
    status: Code
    running: Flag


class _Search(NamedTuple):
    tried: Code
    found: Trial
    first: Best  # the first trial, which at the start is the user's weights
    probe: Probe
    step: Vector
    short: Scalar  # shares of the move that fall short of the goal and that overshoot it; equal until one does
    long: Scalar
    trims: Code
    going: Flag


def _as_best(trial: Trial) -> Best:
    return Best(trial.row, trial.merit, trial.peak, trial.members.y_error.max() > trial.size / 10)


def start(task: Task, options: Options) -> State:
    trial = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, task, task.weights))
    trial = trial._replace(weights=task.weights, merit=jnp.full_like(task.tol, jnp.inf))
    row, zero = unsolved(task), jnp.int32(0)
    history = blank_history(row, options.max_steps) if options.history else None
    best = Best(row, trial.merit, trial.peak, jnp.bool_(False))
    return State(
        jnp.int32(START), trial, task.weights, trial.size, best, history, zero, zero, zero, zero, zero, jnp.bool_(True)
    )


def _restart(task: Task, options: Options, state: State, share: Scalar) -> tuple[Weights, Flag]:
    """The next restart's weights, and whether none could help."""
    restart = Restart(task, state.trial)
    growing = jnp.maximum(state.shortfall, 3) * FIRST_DECAY * 1.6 ** state.restarts.astype(share.dtype)
    guess = jnp.array(GUESSES, share.dtype)[state.restarts]
    decay, effort, pin = jnp.where(state.best.peak > BINDING, guess, jnp.stack([growing, *jnp.ones_like(guess[1:])]))
    weights = restart.faster(state.origin, options.structure, share * decay, effort, pin)
    return weights, restart.hopeless(task.reachable_tol)


def _search(task: Task, options: Options, state: State) -> tuple[_Search, Flag]:
    """Try weights until the move is decided. Also returns whether the goal has proved out of reach."""
    here, tol, structure = state.trial, task.reachable_tol, options.structure
    starting, correcting, restarting = (state.move == move for move in (START, CORRECT, RESTART))
    chart = Chart.about(here.weights, structure)
    model = jax.tree.map(jnp.zeros_like, jax.eval_shape(linear_model, task, here, chart))
    model = when(correcting, lambda: linear_model(task, here, chart), model)
    gram = mm(model.rows, model.rows.T)
    try_bryson = options.own_start and task.bounds is not None

    def attempt(carry: tuple[_Search, Flag]) -> tuple[_Search, Flag]:
        search, hopeless = carry
        trimming, first = search.short < search.long, search.tried == 0
        share = (search.short + search.long) / 2
        step = jnp.where(trimming, search.step, search.probe.step(model, gram))
        second = bryson(task, structure) if try_bryson else lifted(task, search.found, structure)
        weights = select(starting, select(first, task.weights, second), chart.at(share * step))
        weights, hopeless = when(restarting, lambda: _restart(task, options, state, share), (weights, hopeless))

        trial = evaluate(task, weights)
        definite = all_definite(structure, weights)
        valid = definite | (starting & first)
        trial = trial._replace(merit=jnp.where(valid, trial.merit, jnp.inf), met=trial.met & valid)
        forced = jnp.where(starting, first | (not try_bryson), restarting) & (
            first & starting | jnp.isfinite(trial.merit)
        )
        take = jnp.where(trimming, trial.met, trial.met | forced | (trial.merit < search.found.merit))
        found = select(take & ~hopeless, trial, search.found)

        trim = found.met & ~starting & (here.size > tol) & (found.size < tol / OVERSHOOT) & (search.trims < TRIMS)
        short = jnp.where(trim & ~trimming, 0, jnp.where(trimming & ~trial.met, share, search.short))
        long = jnp.where(trimming & trial.met, share, search.long)
        probe = search.probe.after(step, trial.merit, model, here.merit, found.merit)
        try_second = first & (try_bryson | (~definite & (trial.status == Status.OK))) & (task.refusal() == Status.OK)
        more = jnp.where(starting, try_second, correcting & ~probe.over)
        first_trial = select(first, _as_best(trial), search.first)
        going = jnp.where(found.met, trim, more)
        return _Search(
            search.tried + 1, found, first_trial, probe, step, short, long, search.trims + trim, going
        ), hopeless

    one, zero = jnp.ones_like(tol), jnp.int32(0)
    probe, no_step = Probe.first(model, here.merit, zero), jnp.zeros_like(model.rows[0])
    begin = _Search(zero, here, state.best, probe, no_step, one, one, zero, jnp.bool_(True))
    return repeat(attempt, (begin, jnp.bool_(False)), lambda carry: carry[0].going, len(DAMPINGS) * LENGTHS + TRIMS)[0]


def advance(task: Task, options: Options, state: State) -> State:
    """One move."""
    search, hopeless = _search(task, options, state)
    here, found = state.trial, search.found
    starting, restarting = state.move == START, state.move == RESTART
    moved = ~starting & ((found.merit != here.merit) | found.met)
    steps = state.steps + moved

    # Making a singular start definite is part of the first step, so the user's own weights stay in row 0.
    reached = _as_best(found) if options.own_start else select(starting & ~found.met, search.first, _as_best(found))
    best = select(starting | found.met | (reached.merit < state.best.merit), reached, state.best)
    history = select(starting | moved, recorded(state.history, steps, reached.row), state.history)

    regime = jnp.where(best.peak > BINDING, 2, (state.restarts >= EAGER).astype(jnp.int32))
    gain = jnp.where(moved, here.merit - found.merit, 0)
    usual = jnp.array(SLOW_GAIN, gain.dtype)[regime] * jnp.minimum(1, found.merit)
    crawling = gain < jnp.maximum(usual, NOTICEABLE * found.merit)
    slow = jnp.where((state.move == CORRECT) & crawling, state.slow + 1, 0)
    stalled = ~starting & (~moved | (slow >= jnp.array(PATIENCE)[regime]))
    restarts = state.restarts + restarting
    better = best.merit < (1 - NOTICEABLE) * state.best.merit - 0.1
    fruitless = jnp.where(better, 0, state.fruitless + restarting * jnp.where(best.peak > FAR, 2, 1))
    fixed = all(form == "fixed" for form in forms(options.structure))
    given_up = fixed | (stalled & ((restarts >= len(GUESSES)) | (fruitless >= FRUITLESS)))
    out_of_steps = steps >= options.max_steps

    refusal = task.refusal()
    ends = (
        (found.status != Status.OK, found.status),
        (refusal != Status.OK, refusal),
        (found.met, Status.OK),
        (hopeless, Status.UNCONTROLLABLE_MODE),
        ((given_up | (out_of_steps & (restarts > 1))) & (best.peak > BINDING), Status.LIMITS_NOT_MET),
        (given_up & best.in_the_noise, Status.TOL_BELOW_PRECISION),
        (given_up, Status.STALLED),
        (out_of_steps, Status.MAX_STEPS),
    )
    return State(
        move=jnp.where(stalled, RESTART, CORRECT).astype(jnp.int32),
        trial=found,
        origin=select(starting, found.weights, state.origin),
        shortfall=jnp.where(starting, jnp.log(found.size / task.reachable_tol), state.shortfall),
        best=best,
        history=history,
        steps=steps,
        slow=slow,
        restarts=restarts,
        fruitless=fruitless,
        status=first_failure(*ends),
        running=~any_failed(*ends),
    )


def most_moves(options: Options) -> int:
    """Besides the steps there are the start, and a failed correction and a failed restart for each restart."""
    return options.max_steps + 2 * len(GUESSES) + 2


def finish(task: Task, options: Options, state: State) -> Tuning:
    return conclude(task, state.best.row, state.steps, state.history, state.status)
