"""CAREX, DAREX, CTDSX and matrices from bug reports. These run only with `--cases=FOLDER`."""

import json

import numpy as np

import lqrjax
from lqrjax import linalg
from tests import plants, reference
from tests.reference import error


def riccati_errors(folder, solver):
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as case:
            X = solver(*(case[name] for name in "ABQR"), s=case.get("N"), throw=False)
            yield path.stem, error(X, case["X"]), min(case["scipy_error"], case["slicot_error"])


def test_carex(cases):
    rows = list(riccati_errors(cases / "care", linalg.solve_continuous_are))
    for name, ours, peer in rows:
        assert ours <= max(1e-12, 30 * peer) or (name in ("carex_2_5", "carex_2_8") and np.isnan(ours)), name
    assert sum(ours <= peer for _, ours, peer in rows) >= 14


def test_darex(cases):
    rows = list(riccati_errors(cases / "dare", linalg.solve_discrete_are))
    assert rows
    for name, ours, peer in rows:
        assert ours <= max(1e-12, 30 * peer), name


def horizon_errors(folder):
    for path in sorted(folder.glob("*.npz")):
        with np.load(path) as case:
            for k, tf in enumerate(case["tf"]):
                inputs = (case["A"], case["B"], case["Q"][k], case["R"][k], case["Sf"][k], tf)
                solution = lqrjax.solve(*plants.posed(*inputs), throw=False)
                errors = error(solution.S(0.0), case["S0"][k]), error(solution.phi(tf, 0.0), case["phi"][k], 1e-12)
                yield f"{path.stem}/{k}", np.max(errors), solution


def test_finite_horizons(cases):
    rows = list(horizon_errors(cases / "horizon"))
    assert sum(ours <= 1e-8 for _, ours, _ in rows) >= 76
    assert all(ours <= 1e-6 for _, ours, solution in rows if solution.ok)


SOLVERS = {
    "care": lambda r: linalg.solve_continuous_are(*(r[name] for name in "ABQR")),
    "dare": lambda r: linalg.solve_discrete_are(*(r[name] for name in "ABQR")),
    "lyap": lambda r: linalg.solve_continuous_lyapunov(r["A"], -np.array(r["Q"])),
    "expm": lambda r: linalg.expm(r["A"]),
    "finite": lambda r: lqrjax.solve(*plants.posed(*(np.array(r[k]) for k in ("A", "B", "Q", "R", "Sf", "tf")))).S(0),
}


def test_bug_reports(cases):
    for report in json.loads((cases / "reports.json").read_text()):
        try:
            X = SOLVERS[report["kind"]](report)
        except lqrjax.SolveError:
            assert "fail" in report["expect"], report["id"]
        else:
            assert "solve" in report["expect"] and error(X, report["X"]) < 1e-9, report["id"]


def goals(folder):
    for goal in json.loads((folder / "tuning.json").read_text()):
        with np.load(folder / "horizon" / f"{goal['plant']}.npz") as case:
            yield lqrjax.Problem(case["A"], case["B"], goal["x0"], goal["tf"]), goal


def confirmed(problem, tol, **options):
    tuned = lqrjax.tune(problem, tol=tol, **options)
    if tuned.ok:
        reference.confirm(problem, tuned.weights, tol, options.get("limits"))
    return tuned


def test_tuning_goals(cases):
    steps, ratios = [], []
    for problem, goal in goals(cases):
        ours, papers = (confirmed(problem, goal["tol"], method=method) for method in ("auto", "min_norm"))
        steps += [int(ours.steps)] if ours.ok else []
        if ours.ok and papers.ok:
            ratios.append(np.divide(*(reference.peaks(problem, t.weights, 2000)[1].max() for t in (ours, papers))))
    print(f"auto met {len(steps)} in a median of {np.median(steps)}; both met {len(ratios)}; {np.median(ratios)=:.2f}")
    assert len(steps) >= 41 and np.median(steps) <= 5 and np.median(ratios) <= 1.25


def test_tuning_goals_with_limits(cases):
    limited = [(problem, goal) for problem, goal in goals(cases) if goal["u_max"]]
    met = [bool(confirmed(problem, goal["tol"], limits=lqrjax.Limits(goal["u_max"])).ok) for problem, goal in limited]
    print(f"met {sum(met)} of {len(met)}")
    assert sum(met) >= 13
