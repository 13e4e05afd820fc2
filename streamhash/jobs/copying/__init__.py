"""What the jobs that copy records share: reading them, choosing among them, and writing them."""
