"""Start states: the search for good ones, and the circuits that prepare as much of them as pays.

A *target* is a state that is known classically, as a matrix-product state or as a sum of
determinants. The user gives it, or `search` finds it from the Hamiltonian alone. Its exact circuit
is usually too long for a device, so `cuts` offers several shorter ones. Each *cut* keeps a known
weight of the target, and `sizing/` ranks the cuts by the error that they would lead to.

Everything here takes polynomial time, since bond dimensions and numbers of determinants are capped.
"""
