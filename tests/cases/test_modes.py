import math

import numpy as np
import pytest
from scipy.optimize import brentq

import reactorkit as rk
from reactorkit.cases.delayed_recycle.loops import shared_model, start_of
from reactorkit.cases.delayed_recycle.modal.lumped import LumpedPlant
from reactorkit.cases.delayed_recycle.modal.roots import Box, Zeros
from reactorkit.cases.delayed_recycle.reproduction import design_checks, spectrum_checks

POLES = [-2, -2 + 3j, -2 - 3j]


@pytest.fixture(scope="module")
def modes():
    return rk.recycle.Modes(shared_model())


def test_the_published_spectrum_and_the_reference_designs(modes):
    assert [check for check in spectrum_checks(modes) + design_checks(modes) if not check.ok] == []


def test_zeros_that_are_close_are_told_apart_and_a_double_one_is_named():
    roots, box = np.array([0.3, 0.3001, 1 + 2j, 1 - 2j, 9]), Box(-3 - 3j, 3 + 3j)
    zeros = Zeros(lambda z: np.prod(z[..., None] - roots, axis=-1), lambda z: np.ones(z.shape))
    assert np.sort(np.round(zeros.within(box, zeros.count(box)), 9)) == pytest.approx(np.sort(roots[:4]))
    with pytest.raises(rk.SolveError, match="coincide"):
        Zeros(lambda z: (z - 0.3) ** 2, lambda z: np.ones(z.shape)).within(box, 2)


def test_without_a_recycle_the_spectrum_is_that_of_danckwerts():
    a = 2.5
    waves = [
        brentq(lambda s: 2 * a * s * math.cos(s) + (a**2 - s**2) * math.sin(s), n * math.pi + 1e-6, (n + 1) * math.pi)
        for n in range(4)
    ]
    spectrum = rk.recycle.Spectrum(shared_model().with_values(R=0))
    assert spectrum.dominant(4) == pytest.approx([1.5 - 0.2 * (a**2 + s**2) for s in waves])
    assert abs(spectrum.characteristic(0.25)) > 1  # where q = 0, which is no root


@pytest.mark.parametrize("seed", range(8))
def test_the_modes_are_those_of_the_block_at_any_values(seed):
    generator = np.random.default_rng(seed)
    values = dict(zip(("D", "v", "tau"), 10 ** generator.uniform([-1.2, -0.3, -1], [0.5, 0.3, 0.6]), strict=True))
    model = shared_model().with_values(values, k=generator.uniform(-2, 4), R=generator.uniform(0.02, 0.98))
    exact, plant = rk.recycle.Spectrum(model).dominant(4), LumpedPlant(model)
    assert plant.eigenvalues()[:4] == pytest.approx(exact, rel=1e-3, abs=1e-4)
    modes = rk.recycle.Modes(model, 3 + (exact[2].imag > 0))
    shapes = modes.grid.sampled(modes.eigenfunctions)
    assert modes.grid.integrals(modes.adjoints) @ shapes.T == pytest.approx(np.eye(len(shapes)), abs=1e-4)
    x = shapes[0, modes.grid.of_states].real
    assert plant.A @ x == pytest.approx(exact[0].real * x, abs=5e-3 * np.abs(x).max())


def test_the_observer_moves_three_eigenvalues_and_leaves_the_next(modes):
    plant, observer = LumpedPlant(modes.model), rk.recycle.OutletObserver(modes, POLES)
    outlet = rk.linearize(rk.steady_state(modes.model), outputs=["y"]).C.to_numpy()
    moved = np.linalg.eigvals(plant.A - np.outer(observer.injection, outlet))
    for expected in *POLES, *modes.eigenvalues[3:]:
        assert np.abs(moved - expected).min() < 1e-3


def test_the_observer_is_stepped_between_moves(modes):
    start, observer = start_of(modes, "full"), rk.recycle.OutletObserver(modes, POLES)
    law = rk.recycle.ModalLQ(modes, sample_time=0.2)
    run = rk.closed_loop(
        plant=modes.model, controller=law, duration=4, initial=start, estimator=observer, estimator_steps=5
    )
    assert (len(run.samples), len(run.at_samples.times), len(run.estimates)) == (20, 20, 100)
    assert run.estimates.y.loc[3.79:3.81].item() == pytest.approx(run.at_samples["y"].iloc[-2], abs=0.01)


@pytest.mark.parametrize("law", [rk.recycle.ModalLQ, rk.recycle.ModalMPC])
def test_a_limit_that_cannot_stabilise_is_refused_before_the_first_move(modes, law):
    start = start_of(modes, "full")
    with pytest.raises(rk.InputError, match=r"u must go below -2\.0143"):
        rk.closed_loop(plant=modes.model, controller=law(modes, bounds=(-2, 9)), duration=1, initial=start)
    controller = law(modes, bounds=(-2.1, 0.1))
    assert controller.step(start)["u"] == pytest.approx(-2.1, abs=1e-6)
    with pytest.warns(rk.SolveWarning, match="No controller can stabilise"):
        assert controller.step({"x1": 5, "x2": 5}).outcome == "lost"
    with pytest.warns(rk.SolveWarning, match="not finite"):
        assert controller.step({"x1": math.nan, "x2": 0})["u"] == pytest.approx(-2.1, abs=1e-6)


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda m: rk.recycle.Modes(m.model, 4), "split a conjugate pair. Take 5"),
        (lambda m: rk.recycle.Spectrum(m.model.with_values(D=1e-3)), "Péclet number"),
        (lambda m: rk.recycle.Spectrum(m.model).right_of(-1e4), "Ask for fewer"),
        (lambda m: rk.recycle.Spectrum(rk.models.VanDeVusse()), "DelayedRecycle"),
        (lambda m: rk.recycle.ModalLQ(rk.recycle.Modes(m.model.with_values(k=4), 1)), "3 unstable modes"),
        (lambda m: rk.recycle.ModalLQ(rk.recycle.Modes(m.model.with_values(R=0))), "Take fewer modes"),
        (lambda m: rk.recycle.ModalLQ(m, sample_time=2), "a shorter sample"),
        (lambda m: rk.recycle.ModalLQ(m, state_weights=lambda z: (z, -z)), "each zero or more"),
        (lambda m: rk.recycle.ModalLQ(m, bounds=(1, 2)), "0 between them"),
        (lambda m: rk.recycle.OutletObserver(m, [-1, -2]), "whole pairs"),
        (lambda m: rk.recycle.OutletObserver(m, [-1, -2 + 1j, -3]), "conjugate pairs"),
    ],
)
def test_mistakes_are_named(modes, use, message):
    with pytest.raises(rk.InputError, match=message):
        use(modes)
