"""The formulas and estimators of Lu and Lin's "Unbiased Quantum Phase Estimation", without noise.

They work on one-shot estimates x = s/T - θ, in turns, where s is the outcome of a register with T
outcomes and θ is that shot's known random phase offset. Equation numbers refer to that paper.
"""
