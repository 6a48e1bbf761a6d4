import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lqrjax
from tests import paper, plants, reference
from tests.reference import error
from tests.regulator.test_solve import FAILURES, HARD

X0, T0, TF = np.array([1.0, -2, 0.5]), 0.25, 1.5


def problems(seed):
    matrices = plants.easy(seed)[:5]
    return plants.posed(*matrices, TF, X0, T0), (*matrices, X0, T0, TF)


@pytest.mark.parametrize("seed", range(4))
def test_partials_match_the_literal_equations_and_an_ode_solver(seed):
    posed, plain = problems(seed)
    times = np.array([0.4, 1.0, TF])
    ours = lqrjax.sensitivities(*posed, times)
    for k, t in enumerate(times):
        for expected in (paper.literal_partials(*plain, t), paper.integrated_partials(*plain, t)):
            for analytic, other in zip((ours.x, ours.u, ours.S, ours.phi), expected, strict=False):
                assert error(analytic[k], other) < 1e-9
    assert error(lqrjax.terminal_jacobian(*posed), np.vstack(paper.literal_partials(*plain, TF)[:2])) < 1e-9


@pytest.mark.parametrize("inputs", [*map(plants.easy, range(3)), HARD["Q zero, undamped"], HARD["not stabilisable"]])
@pytest.mark.slow
def test_partials_match_unrolled_autodiff(inputs):
    check = lqrjax.check_derivatives(*plants.posed(*inputs))
    assert check.ok
    assert 0 < check.max_error < 1e-9


def test_unrolled_uses_none_of_our_rules(paper, identity):
    def program(autodiff):
        return str(jax.make_jaxpr(lambda w: lqrjax.solve(paper, w, autodiff=autodiff).u(1.0))(identity))

    assert "custom_vjp" in program("reverse")
    assert "custom_vjp" not in program("unrolled")
    assert "name=forward" in program("forward")
    assert "name=forward" not in program("unrolled")


def readings(problem, weights, t, autodiff):
    solution = lqrjax.solve(problem, weights, autodiff=autodiff)
    return jnp.concatenate([solution.cost[None], solution.y_f[:3], solution.u(t)])


reverse = jax.jit(jax.jacrev(lambda inputs: readings(*inputs, "reverse")))
forward = jax.jit(lambda inputs, direction: jax.jvp(lambda x: readings(*x, "forward"), (inputs,), (direction,))[1])


def along(jacobian, direction):
    pairs = zip(jax.tree.leaves(jacobian), jax.tree.leaves(direction), strict=True)
    return sum(np.tensordot(rows, step, np.ndim(step)) for rows, step in pairs)


@pytest.mark.parametrize(
    "inputs", [plants.easy(0), (*HARD["Q zero, undamped"][:5], 3.0)], ids=["closed form", "doubling"]
)
@pytest.mark.slow
def test_every_input_has_its_derivative(inputs):
    point = (*plants.posed(*inputs, X0, T0), jnp.asarray(0.7))
    jacobian, rng = reverse(point), np.random.default_rng(0)
    leaves, tree = jax.tree.flatten(point)

    def independent(problem, weights, t):
        S, x, u = reference.integrate(problem, lqrjax.Weights.from_vector(weights.to_vector(), 3, 2))
        return np.concatenate([[problem.x0 @ S(problem.t0) @ problem.x0 / 2], x(problem.tf), u(t)])

    for k in range(len(leaves)):
        direction = tree.unflatten([(j == k) * rng.normal(size=leaf.shape) for j, leaf in enumerate(leaves)])
        step = 1e-5
        ahead, behind = (jax.tree.map(lambda x, dx, h=h: x + h * dx, point, direction) for h in (step, -step))
        assert error(along(jacobian, direction), (independent(*ahead) - independent(*behind)) / (2 * step)) < 1e-5
        assert error(forward(point, direction), along(jacobian, direction)) < 1e-11


@pytest.mark.parametrize("name", HARD)
@pytest.mark.slow
def test_gradients_of_hard_problems_match_high_precision(name):
    inputs, rng = HARD[name], np.random.default_rng(1)
    change = [np.asarray(M) * rng.normal(size=np.shape(M)) for M in inputs]
    dS, dphi = reference.horizon_slope(inputs, change)
    point = (*plants.posed(*inputs, X0), jnp.asarray(0.0))
    direction = (*plants.posed(*change, 0 * X0), jnp.asarray(0.0))
    jacobian = reverse(point)
    size = along(*jax.tree.map(np.abs, (jacobian, direction)))  # the slope itself is a sum that can cancel
    for slope in (along(jacobian, direction), forward(point, direction)):
        assert error(slope[0], X0 @ dS @ X0 / 2, size[0]) < 1e-9
        assert error(slope[1:4], dphi @ X0, max(size[1:4].max(), 1e-12)) < 1e-8


@jax.jit
def shared_gradient(scale, problems, weights, used):
    def member(problem, weights, scale):
        solution = lqrjax.solve(problem, lqrjax.Weights(scale * weights.Q, weights.R, weights.Sf))
        return solution.cost + solution.K(0.1 * scale).sum()

    return jax.grad(lambda s: jnp.where(used, jax.vmap(member, (0, 0, None))(problems, weights, s), 0).sum())(scale)


@pytest.mark.slow
def test_a_failed_member_spoils_a_shared_gradient_only_if_it_is_used():
    healthy = [plants.easy(0), HARD["Q zero, undamped"]]
    too_short = (*plants.easy(0)[:5], 0.05)  # solved, but asked about a time past its horizon
    failing = [too_short, *(case[0] for case in FAILURES)]
    used = np.arange(2 + len(failing)) < 2

    def gradient(members, used):
        return shared_gradient(1.0, *plants.stacked([plants.posed(*inputs) for inputs in members]), used)

    assert error(gradient(healthy + failing, used), gradient(healthy + healthy[:1] * len(failing), used)) < 1e-13
    for k in range(2, len(used)):
        assert np.isnan(gradient(healthy + failing, used | (np.arange(len(used)) == k)))


@pytest.mark.slow
def test_members_that_share_their_weights_and_time_each_count_once():
    problem, weights = plants.posed(*plants.easy(0))
    starts = np.array([X0, 2 * X0[::-1], [1, np.nan, 1]])

    def member(x0, weights, t):
        solution = lqrjax.solve(lqrjax.Problem(problem.A, problem.B, x0, problem.tf), weights)
        return jnp.where(solution.ok, solution.u(t)[0], 0)

    shared = jax.jit(jax.grad(lambda *shared: jax.vmap(member, (0, None, None))(starts, *shared).sum(), (0, 1)))
    ours = shared(weights, 0.7)
    alone = [reverse((*plants.posed(*plants.easy(0), x0), jnp.asarray(0.7))) for x0 in starts[:2]]
    for total, *parts in zip(*map(jax.tree.leaves, (ours, alone[0][1:], alone[1][1:])), strict=True):
        assert error(total, parts[0][4] + parts[1][4]) < 1e-11
