"""The paper's simulations, and ours."""
