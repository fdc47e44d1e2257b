"""Small models with known answers, written as a user would write them."""

import pyomo.environ as pyo
from pyomo import dae

import reactorkit as rk


def block_with_time():
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    return m


def lag_block(bounds=(-5, 5)):
    """tau x' = gain u + upset - x"""
    m = block_with_time()
    m.x, m.u = pyo.Var(m.t, initialize=0), pyo.Var(m.t, bounds=bounds, initialize=0)
    m.upset = pyo.Param(m.t, default=0.0, mutable=True)
    m.gain, m.tau = pyo.Param(initialize=2.0, mutable=True), pyo.Param(initialize=1.0, mutable=True)
    m.dx = dae.DerivativeVar(m.x)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.tau * m.dx[t] == m.gain * m.u[t] + m.upset[t] - m.x[t])
    return m


def lag(bounds=(-5, 5)):
    return rk.Model(lag_block(bounds), inputs=["u"])


def scalar_model(rate, initialize, **parameters):
    """x' = rate(x, *parameters)"""
    m = block_with_time()
    m.x = pyo.Var(m.t, initialize=initialize)
    m.dx = dae.DerivativeVar(m.x)
    for name, value in parameters.items():
        m.add_component(name, pyo.Param(initialize=value, mutable=True))
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.dx[t] == rate(m.x[t], *map(m.component, parameters)))
    return rk.Model(m)


def double_integrator():
    m = block_with_time()
    m.x, m.u = pyo.Var(["position", "speed"], m.t), pyo.Var(m.t)
    m.dx = dae.DerivativeVar(m.x, wrt=m.t)
    m.moves = pyo.Constraint(m.t, rule=lambda m, t: m.dx["position", t] == m.x["speed", t])
    m.speeds = pyo.Constraint(m.t, rule=lambda m, t: m.dx["speed", t] == m.u[t])
    m.x["position", 0].fix(1)
    m.x["speed", 0].fix(0)
    return rk.Model(m, inputs=[m.u])


def tank():
    """An index-1 DAE: level' = inflow - outflow, with outflow^2 = level."""
    m = block_with_time()
    m.level = pyo.Var(m.t, initialize=4)
    m.outflow = pyo.Var(m.t, initialize=1, bounds=(0, None))
    m.inflow = pyo.Var(m.t, initialize=2, bounds=(0, 4))
    m.rise = dae.DerivativeVar(m.level)
    m.balance = pyo.Constraint(m.t, rule=lambda m, t: m.rise[t] == m.inflow[t] - m.outflow[t])
    m.valve = pyo.Constraint(m.t, rule=lambda m, t: m.outflow[t] ** 2 == m.level[t])
    return rk.Model(m, inputs=[m.inflow], outputs=[m.level, m.outflow])


def tube_block(dispersion=None):
    """First-order decay in plug flow or, with a dispersion coefficient, between Danckwerts boundaries."""
    m = block_with_time()
    m.z = dae.ContinuousSet(bounds=(0, 1))
    m.c, m.c_in = pyo.Var(m.t, m.z, initialize=1), pyo.Var(m.t, initialize=1, bounds=(0, 10))
    m.k = pyo.Param(initialize=2.0, mutable=True, within=pyo.NonNegativeReals)
    m.dt, m.dz = dae.DerivativeVar(m.c, wrt=m.t), dae.DerivativeVar(m.c, wrt=m.z)
    if dispersion:
        m.dzz = dae.DerivativeVar(m.c, wrt=(m.z, m.z))
        m.outlet = pyo.Constraint(m.t, rule=lambda m, t: m.dz[t, 1] == 0)

    @m.Constraint(m.t, m.z)
    def balance(m, t, z):
        return m.dt[t, z] == (dispersion * m.dzz[t, z] if dispersion else 0) - m.dz[t, z] - m.k * m.c[t, z]

    m.inlet = pyo.Constraint(m.t, rule=lambda m, t: m.c[t, 0] - (dispersion or 0) * m.dz[t, 0] == m.c_in[t])
    m.c_out = pyo.Expression(m.t, rule=lambda m, t: m.c[t, 1])
    return m


def tube(dispersion=None, **options):
    return rk.Model(tube_block(dispersion), inputs=["c_in"], outputs=["c_out"], **options)
