"""How the powers of a unitary become gates. An evolution knows no backend and no form."""
