"""One row from its text to its scores, for `predict_one` and for programs without Python."""
