"""How results reach the operator: the terminal, tables, CSV and Ctrl-C."""
