"""The paper's method: feasible point pursuit, then successive convex approximation. docs/paper.md maps the two."""
