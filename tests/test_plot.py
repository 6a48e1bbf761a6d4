import io

import numpy as np
import pytest

import lqrjax
from lqrjax import plot


@pytest.mark.slow
def test_the_figures_show_the_numbers(paper, identity):
    tuned = lqrjax.tune(paper, limits=lqrjax.Limits(25))
    rows, solution = slice(int(tuned.steps) + 1), lqrjax.solve(paper, tuned.weights)
    figures = plot.convergence(tuned), plot.weights(tuned), plot.states(paper, tuned), plot.controls(paper, tuned)
    convergence, weights, states, controls = (figure.axes for figure in figures)
    assert np.allclose(convergence[0].lines[0].get_ydata(), tuned.history.norm[rows], atol=0)
    assert np.array_equal(weights[0].lines[1].get_ydata(), tuned.history.weights.Q[rows, 0, 1])
    t, velocity = states[1].lines[1].get_data()
    assert np.allclose(velocity, solution.x(t)[:, 1])
    assert np.allclose(controls[0].lines[1].get_ydata(), solution.u(t)[:, 0])
    assert controls[0].get_title() == "u1 (limit 25)" and controls[0].collections[0].get_segments()[1][0, 1] == 25
    assert np.allclose(plot.gains(paper, tuned).axes[0].lines[0].get_ydata(), solution.K(t)[:, 0, 0])
    for figure in (*figures, plot.report(paper, identity, state_names=["$\\bad{$", "_v"])):
        figure.savefig(image := io.BytesIO(), format="png", dpi=30)
        assert image.getvalue().startswith(b"\x89PNG")


def test_names_must_fit(paper, identity):
    with pytest.raises(ValueError, match="state_names must have 2 names"):
        plot.states(paper, identity, state_names=["one"])
