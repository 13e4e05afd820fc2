"""What a solver learns from: labels, the task, the expanded rows and their column scales."""
