"""Problems, dynamics, thermodynamics, theory and the QuTiP replay."""
