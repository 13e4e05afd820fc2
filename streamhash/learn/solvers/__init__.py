"""The solvers, the problem that they are given, and the plan of their memory."""
