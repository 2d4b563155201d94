"""Linear equations with too many states for a step's map to be built. The generator is only ever applied to vectors."""
