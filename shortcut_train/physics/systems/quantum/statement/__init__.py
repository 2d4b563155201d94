"""What a quantum problem states, as sparse matrices: from subsystems, formulas of their operators, and states."""
