"""Making a function run in Python, whatever the tracer learns to compile."""


def in_python(function):
    """The loop never turns, but a trace cannot know that. autograd passes through it."""

    def slow(*args):
        while args[0].sum() > 1e300:
            args = [arg / 2 for arg in args]
        return function(*args)

    return slow
