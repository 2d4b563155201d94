"""The Gaussian policy, its rollouts, the REINFORCE learner and the refinement."""
