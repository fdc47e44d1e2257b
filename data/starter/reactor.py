"""A -> B -> C in a cooled stirred tank. All values are assumed: replace them, and the equations, with your own."""

import pyomo.environ as pyo
from pyomo.dae import ContinuousSet, DerivativeVar

import reactorkit as rk


def Reactor():
    m = pyo.ConcreteModel()
    m.t = ContinuousSet(bounds=(0, 40))  # about as long as the reactor takes to settle

    # States. Each initial value is a first guess, and sets the scale.
    m.A, m.B = pyo.Var(m.t, initialize=1.0), pyo.Var(m.t, initialize=0.9)
    m.T, m.T_jacket = pyo.Var(m.t, initialize=350), pyo.Var(m.t, initialize=342)
    m.dA, m.dB, m.dT, m.dT_jacket = map(DerivativeVar, (m.A, m.B, m.T, m.T_jacket))

    # The input, which controllers move within its bounds.
    m.T_coolant = pyo.Var(m.t, initialize=338, bounds=(300, 370))

    # Disturbances are mutable Params over time, and parameters those without it.
    m.dilution = pyo.Param(m.t, default=0.2, mutable=True, within=pyo.PositiveReals)
    m.A_in = pyo.Param(m.t, default=2.0, mutable=True, within=pyo.NonNegativeReals)
    m.T_in = pyo.Param(m.t, default=340.0, mutable=True, within=pyo.PositiveReals)
    m.k1 = pyo.Param(initialize=0.2, mutable=True, within=pyo.PositiveReals, doc="Of A -> B, at 350 K")
    m.k2 = pyo.Param(initialize=0.02, mutable=True, within=pyo.PositiveReals, doc="Of B -> C, at 350 K")
    m.E = pyo.Param(initialize=7000.0, mutable=True, within=pyo.PositiveReals, doc="Activation energy over R")
    m.heat = pyo.Param(initialize=30.0, mutable=True, doc="Adiabatic rise of A -> B")
    m.transfer = pyo.Param(initialize=0.5, mutable=True, doc="UA over the heat capacity, of contents and of jacket")
    m.flushing = pyo.Param(initialize=1.0, mutable=True, doc="Coolant flow over the jacket's volume")

    m.speed = pyo.Expression(m.t, rule=lambda m, t: pyo.exp(m.E * (1 / 350 - 1 / m.T[t])))
    m.rate1 = pyo.Expression(m.t, rule=lambda m, t: m.k1 * m.speed[t] * m.A[t])
    m.rate2 = pyo.Expression(m.t, rule=lambda m, t: m.k2 * m.speed[t] * m.B[t])
    m.cooling = pyo.Expression(m.t, rule=lambda m, t: m.transfer * (m.T[t] - m.T_jacket[t]))

    @m.Constraint(m.t)
    def A_balance(m, t):
        return m.dA[t] == m.dilution[t] * (m.A_in[t] - m.A[t]) - m.rate1[t]

    @m.Constraint(m.t)
    def B_balance(m, t):
        return m.dB[t] == -m.dilution[t] * m.B[t] + m.rate1[t] - m.rate2[t]

    @m.Constraint(m.t)
    def heat_balance(m, t):
        return m.dT[t] == m.dilution[t] * (m.T_in[t] - m.T[t]) + m.heat * m.rate1[t] - m.cooling[t]

    @m.Constraint(m.t)
    def jacket_balance(m, t):
        return m.dT_jacket[t] == m.flushing * (m.T_coolant[t] - m.T_jacket[t]) + m.cooling[t]

    units = {"t": "min", "heat": "K*L/mol"}
    units |= dict.fromkeys(["A", "B", "A_in"], "mol/L")
    units |= dict.fromkeys(["T", "T_jacket", "T_coolant", "T_in", "E"], "K")
    units |= dict.fromkeys(["dilution", "k1", "k2", "transfer", "flushing"], "1/min")
    return rk.Model(m, inputs=[m.T_coolant], outputs=[m.B, m.T], units=units, estimate=[m.k1, m.k2, m.E])
