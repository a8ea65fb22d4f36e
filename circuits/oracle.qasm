// A bit-flip oracle: q[3] flips if q[0] and q[1], or q[2], are 1. It marks 5 of 8 inputs.
OPENQASM 3.0;
include "stdgates.inc";
qubit[4] q;
ccx q[0], q[1], q[3];
cx q[2], q[3];
ctrl(3) @ x q[0], q[1], q[2], q[3];
