"""What follows from an inner product or a constraint, where no closed form is given."""
