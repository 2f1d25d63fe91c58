"""What warm-up learns: the step, the preconditioner, and the length and number of moves."""
