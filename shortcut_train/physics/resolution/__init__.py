"""Finding the narrow wells, barriers, pulses, switches and carriers of formulas, which samples may miss."""
