OPENQASM 2.0;
include "qelib1.inc";
qreg q[2];
cu1(1.9) q[0], q[1];
