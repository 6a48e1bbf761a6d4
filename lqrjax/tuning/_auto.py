"""The default tuner: damped minimum-norm steps in relative coordinates, with a restart after each stall.

There are three kinds of move, and each tries several weights. One turn of the loop is one trial, whatever the move, so
the solver is compiled once, and in a batch no member waits for another's move to end.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from lqrjax._core import Code, Flag, Scalar, Square, Vector, any_failed, first_failure, mm, select, when
from lqrjax.regulator import Weights
from lqrjax.status import Status
from lqrjax.tuning._goal import BINDING, Options, Task
from lqrjax.tuning._result import History, Tuning, blank_history, conclude, recorded, unsolved
from lqrjax.tuning._starts import Restart, bryson, lifted
from lqrjax.tuning._step import DAMPINGS, LENGTHS, LineSearch
from lqrjax.tuning._structure import Chart, all_definite, forms
from lqrjax.tuning._trial import Model, Trial, evaluate, linear_model

START, CORRECT, RESTART = range(3)

OVERSHOOT = 8.0  # a move that ends this far below tol is shortened
TRIMS = 8
MOST_TRIALS = len(DAMPINGS) * LENGTHS + TRIMS  # in one move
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
# The last resort within limits. So large an Sf pins x(tf) at zero, which leaves only u(tf) to be brought through zero.
PINNED = ((0, 1e2, 1e8), (0, 1, 1e8))
FRUITLESS = 4  # restarts in a row that find nothing better; half as many if a peak stays FAR over its bound
FAR = 1.5
NOTICEABLE = 0.03  # of the distance from the goal
BLOCKED = 10.0  # the limits are to blame if breaking them brought |y_f| this far below the best


class Best(NamedTuple):
    row: History
    merit: Scalar
    peak: Scalar
    in_the_noise: Flag


class _Iterate(NamedTuple):
    move: Code  # the one under way
    trial: Trial  # where the search stands
    origin: Weights  # the definite start that restarts build on
    shortfall: Scalar  # the start's distance from tol, in e-folds
    best: Best
    steps: Code
    slow: Code  # steps in a row
    restarts: Code
    fruitless: Code
    status: Code
    running: Flag


class _Search(NamedTuple):
    """The trials of one move."""

    tried: Code
    found: Trial
    first: Best  # the first trial, which at the start is the user's weights
    line_search: LineSearch
    step: Vector
    short: Scalar  # shares of the move that fall short of the goal and that overshoot it; equal until one does
    long: Scalar
    trims: Code
    going: Flag
    hopeless: Flag  # the goal has proved out of reach
    barred: Scalar  # the least |y_f| of the trials that broke a limit, in this move or an earlier one


class State(NamedTuple):
    iterate: _Iterate
    search: _Search
    model: tuple[Model, Square]  # about the iterate's trial, with its Gram matrix
    history: History | None

    @property
    def running(self) -> Flag:
        return self.iterate.running


def _as_best(trial: Trial) -> Best:
    return Best(trial.row, trial.merit, trial.peak, trial.members.y_error.max() > trial.size / 10)


def _linearised(task: Task, trial: Trial, options: Options) -> tuple[Model, Square]:
    model = linear_model(task, trial, Chart.about(trial.weights, options.structure))
    return model, mm(model.rows, model.rows.T)


def _new_search(iterate: _Iterate, model: Model, barred: Scalar) -> _Search:
    one, zero, no = jnp.ones_like(iterate.trial.merit), jnp.int32(0), jnp.bool_(False)
    line_search, no_step = LineSearch.first(model, iterate.trial.merit, zero), jnp.zeros_like(model.rows[0])
    return _Search(zero, iterate.trial, iterate.best, line_search, no_step, one, one, zero, no, no, barred)


def start(task: Task, options: Options) -> State:
    trial = jax.tree.map(jnp.zeros_like, jax.eval_shape(evaluate, task, task.weights))
    factors = trial.members.factors
    unused = factors._replace(status=factors.status + Status.NON_FINITE_INPUT)  # so it sets off no rare branch
    far = jnp.full_like(task.tol, jnp.inf)
    trial = trial._replace(weights=task.weights, members=trial.members._replace(factors=unused), merit=far)
    model = jax.tree.map(jnp.zeros_like, jax.eval_shape(functools.partial(_linearised, options=options), task, trial))
    row, zero = unsolved(task), jnp.int32(0)
    best = Best(row, trial.merit, trial.peak, jnp.bool_(False))
    iterate = _Iterate(
        zero + START, trial, task.weights, trial.size, best, zero, zero, zero, zero, zero, jnp.bool_(True)
    )
    history = blank_history(row, options.max_steps) if options.history else None
    return State(iterate, _new_search(iterate, model[0], far), model, history)


def _restart(task: Task, options: Options, state: _Iterate, share: Scalar) -> tuple[Weights, Flag]:
    """The next restart's weights, and whether none could help."""
    restart = Restart(task, state.trial)
    growing = jnp.maximum(state.shortfall, 3) * FIRST_DECAY * 1.6 ** state.restarts.astype(share.dtype)
    guess = jnp.array(GUESSES + PINNED, share.dtype)[state.restarts]
    guessing = (state.best.peak > BINDING) | (state.restarts >= len(GUESSES))
    decay, effort, pin = jnp.where(guessing, guess, jnp.stack([growing, *jnp.ones_like(guess[1:])]))
    weights = restart.faster(state.origin, options.structure, share * decay, effort, pin)
    return weights, restart.hopeless(task.reachable_tol)


def _try(task: Task, options: Options, state: _Iterate, search: _Search, model: Model, gram: Square) -> _Search:
    """One trial of the move that is under way."""
    here, tol, structure = state.trial, task.reachable_tol, options.structure
    starting, correcting, restarting = (state.move == move for move in (START, CORRECT, RESTART))
    try_bryson = options.own_start and task.bounds is not None
    trimming, first = search.short < search.long, search.tried == 0
    share = (search.short + search.long) / 2
    step = jnp.where(trimming, search.step, search.line_search.step(model, gram))
    second = bryson(task, structure) if try_bryson else lifted(task, search.found, structure)
    weights = select(
        starting, select(first, task.weights, second), Chart.about(here.weights, structure).at(share * step)
    )
    weights, hopeless = when(restarting, lambda: _restart(task, options, state, share), (weights, search.hopeless))

    trial = evaluate(task, weights)
    definite = all_definite(structure, weights)
    valid = definite | (starting & first)
    trial = trial._replace(merit=jnp.where(valid, trial.merit, jnp.inf), met=trial.met & valid)
    forced = jnp.where(starting, first | (not try_bryson), restarting) & (first & starting | jnp.isfinite(trial.merit))
    take = jnp.where(trimming, trial.met, trial.met | forced | (trial.merit < search.found.merit))
    found = select(take & ~hopeless, trial, search.found)

    trim = found.met & ~starting & (here.size > tol) & (found.size < tol / OVERSHOOT) & (search.trims < TRIMS)
    short = jnp.where(trim & ~trimming, 0, jnp.where(trimming & ~trial.met, share, search.short))
    long = jnp.where(trimming & trial.met, share, search.long)
    line_search = search.line_search.after(step, trial.merit, model, here.merit, found.merit)
    try_second = first & (try_bryson | (~definite & (trial.status == Status.OK))) & (task.refusal() == Status.OK)
    more = jnp.where(starting, try_second, correcting & ~line_search.over)
    first_trial = select(first, _as_best(trial), search.first)
    going = jnp.where(found.met, trim, more) & (search.tried + 1 < MOST_TRIALS)
    barred = jnp.where((trial.peak > 1) & (trial.size < search.barred), trial.size, search.barred)
    trims = search.trims + trim
    return _Search(search.tried + 1, found, first_trial, line_search, step, short, long, trims, going, hopeless, barred)


def _after_move(task: Task, options: Options, state: _Iterate, search: _Search) -> tuple[_Iterate, History, Flag]:
    """Where a finished search leads, its row of the history, and whether that row is a new one."""
    here, found = state.trial, search.found
    starting, restarting = state.move == START, state.move == RESTART
    moved = ~starting & ((found.merit != here.merit) | found.met)
    steps = state.steps + moved

    # Making a singular start definite is part of the first step, so the user's own weights stay in row 0.
    reached = _as_best(found) if options.own_start else select(starting & ~found.met, search.first, _as_best(found))
    best = select(starting | found.met | (reached.merit < state.best.merit), reached, state.best)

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
    spent = stalled & ((restarts >= len(GUESSES)) | (fruitless >= FRUITLESS))
    may_pin = task.bounds is not None and options.structure.Sf != "fixed"
    pinning = may_pin & spent & (best.peak < FAR) & (restarts < len(GUESSES + PINNED))
    restarts = jnp.where(pinning, jnp.maximum(restarts, len(GUESSES)), restarts)
    given_up = fixed | (spent & ~pinning)
    out_of_steps = steps >= options.max_steps
    held_back = (best.peak > BINDING) | (BLOCKED * search.barred < jnp.abs(best.row.y_f).max())

    refusal = task.refusal()
    ends = (
        (found.status != Status.OK, found.status),
        (refusal != Status.OK, refusal),
        (found.met, Status.OK),
        (search.hopeless, Status.UNCONTROLLABLE_MODE),
        ((given_up | (out_of_steps & (restarts > 1))) & held_back, Status.LIMITS_NOT_MET),
        (given_up & best.in_the_noise, Status.TOL_BELOW_PRECISION),
        (given_up, Status.STALLED),
        (out_of_steps, Status.MAX_STEPS),
    )
    iterate = _Iterate(
        move=jnp.where(stalled, RESTART, CORRECT).astype(jnp.int32),
        trial=found,
        origin=select(starting, found.weights, state.origin),
        shortfall=jnp.where(starting, jnp.log(found.size / task.reachable_tol), state.shortfall),
        best=best,
        steps=steps,
        slow=slow,
        restarts=restarts,
        fruitless=fruitless,
        status=first_failure(*ends),
        running=~any_failed(*ends),
    )
    return iterate, reached.row, starting | moved


def advance(task: Task, options: Options, state: State) -> State:
    """One trial, and the next move if that decides this one."""
    iterate, fresh = state.iterate, ~state.search.going
    model = when(fresh & (iterate.move == CORRECT), lambda: _linearised(task, iterate.trial, options), state.model)
    search = select(fresh, _new_search(iterate, model[0], state.search.barred), state.search)
    search = _try(task, options, iterate, search, *model)
    following, row, new = _after_move(task, options, iterate, search)
    history = recorded(state.history, jnp.where(new & ~search.going, following.steps, options.max_steps + 1), row)
    return State(select(search.going, iterate, following), search, model, history)


def most_turns(options: Options) -> int:
    """Besides the steps there are the start, and a failed correction and a failed restart for each restart."""
    return min((options.max_steps + 2 * len(GUESSES + PINNED) + 2) * MOST_TRIALS, 2**31 - 1)


def finish(task: Task, options: Options, state: State) -> Tuning:
    return conclude(task, state.iterate.best.row, state.iterate.steps, state.history, state.iterate.status)
