import jax
import jax.random as jr
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dasflow as df

KEY = jr.key(0)


def run(flow, start, dt, ts):
    model = df.Model(df.ODE(flow, dt), df.Observation(noise=1.0), df.Gaussian(start, 0.0))
    return df.simulate(model, ts, key=KEY)[0]


def test_mass_is_conserved_to_round_off_and_divergence_decays():
    experiment = df.experiments.sudden_expansion(quick=True)
    flow, start = experiment.model.dynamics.drift, experiment.model.prior.sample(1, key=KEY)[0]
    end = run(flow, start, 0.2, [30.0])[0]
    assert np.abs(flow.divergence(end)).max() < 1e-12
    assert_allclose(flow.velocities(end)[0].mean(axis=1), 1 / 3, rtol=1e-12)
    noisy = start + 0.01 * jr.normal(KEY, start.shape)
    assert np.abs(flow.divergence(run(flow, noisy, 0.2, [30.0])[0])).max() < 1e-12


def test_poiseuille_profile_at_second_order():
    errors = []
    for ny in (8, 16):
        solid = np.zeros((16, ny + 2), bool)
        solid[:, :2] = True  # one wall of solid cells, and one of the domain
        flow = df.systems.ChannelFlow(solid, (0, 8, -2 / ny, 1), viscosity=0.1)
        u = flow.velocities(run(flow, flow.state(1.0), 0.01, [10.0])[0])[0]
        y = (np.arange(ny) + 0.5) / ny
        errors.append(np.abs(u[-4, 2:] - 6 * y * (1 - y)).max())
    assert_allclose(errors[0] / errors[1], 4, rtol=0.15)
    assert errors[1] < 0.01


def test_probe_interpolates_a_linear_field():
    flow = df.systems.ChannelFlow(np.zeros((6, 5)), (0, 3, -1, 1), 0.1)
    field = flow.coordinates @ [1.0, 2.0]
    assert_allclose(flow.probe([(1.3, 0.25)]) @ field, [1.8, 1.8])


def test_enclosed_fluid_is_refused():
    solid = np.zeros((6, 5), bool)
    solid[3] = True
    with pytest.raises(ValueError, match="no way to the outlet"):
        df.systems.ChannelFlow(solid, (0, 3, -1, 1), 0.1)


def test_do_spread_on_the_flow_is_monte_carlos():
    experiment = df.experiments.sudden_expansion(quick=True)
    do, members = (
        df.forecast(filter, experiment.model, [15.0], key=KEY).state.estimate
        for filter in (df.GMMDO(200, 12, df.EM(1)), df.EnKF(200))
    )
    # The spread of a few dominant modes, each from 200 draws, in two ensembles.
    assert_allclose(do.variance.sum() ** 0.5, members.variance.sum() ** 0.5, rtol=3 / np.sqrt(200))
    assert np.abs(jax.vmap(experiment.model.dynamics.drift.divergence)(do.particles)).max() < 1e-9
