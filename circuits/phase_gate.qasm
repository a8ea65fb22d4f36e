// A phase of 0.3 turns on the state 1. No number of bits can write it exactly.
OPENQASM 3.0;
include "stdgates.inc";
qubit q;
p(0.6 * pi) q;
