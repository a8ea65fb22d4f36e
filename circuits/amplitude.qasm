// Qubit 1 reads 1 with probability 0.32.
OPENQASM 3.0;
include "stdgates.inc";
qubit[2] q;
h q[0];
cry(2 * 0.9272952180016123) q[0], q[1];
