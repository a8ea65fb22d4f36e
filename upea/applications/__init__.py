"""Applications of phase estimation: device surveys, Shor's algorithm and a reusable circuit.

Each is a thin layer on the core of the library, which imports none of them.
"""
