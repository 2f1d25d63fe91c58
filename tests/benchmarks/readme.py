"""The README's example from a fresh process, beside its own call of `rs.sample`."""

import json
import os
import re
import statistics
import tempfile
from pathlib import Path

import numpy as np
from startup import fresh
from timing import report

README = Path(__file__).resolve().parents[2] / "README.md"
# Each statement is timed by itself, and nothing else runs in the process.
RUNNER = """
import ast, json, time, warnings
warnings.simplefilter("error")
names, seconds, values = {{"__name__": "__main__"}}, {{}}, []
for statement in ast.parse({example!r}).body:
    began, line = time.perf_counter(), ast.unparse(statement)
    values.append((eval if isinstance(statement, ast.Expr) else exec)(line, names))
    seconds[line] = time.perf_counter() - began
np = names["np"]
mean = next(value for value in values if isinstance(value, np.ndarray))
np.savez({path!r}, mean=mean, points=np.asarray(names["draws"]))
print(json.dumps(seconds))
"""


def distance_from_searched_mean(example, mean, points):
    """Take one Newton step on the average log, each found by the full search of `log`."""
    names = {}
    exec(example.partition("draws =")[0], names)
    surface, h = names["surface"], 1e-6
    frame = surface.frame(mean)
    pulls = [surface.log(points, x).mean(axis=0) for x in (mean, *surface.exp(h * frame, mean))]
    hessian = (pulls[0] - np.array(pulls[1:])) @ frame.T / h
    return np.linalg.norm(np.linalg.solve(hessian, frame @ pulls[0]))


def main(runs=5):
    os.environ["MPLBACKEND"] = "Agg"
    example = re.search(r"```python\n(.*?)```", README.read_text("utf-8"), re.DOTALL)[1]
    rows = []
    with tempfile.TemporaryDirectory() as folder:
        path = f"{folder}/result.npz"
        for _ in range(runs):
            output, whole = fresh(RUNNER.format(example=example, path=path))
            lines = json.loads(output).items()
            calls = ("rs.sample", "rs.frechet_mean", "rs.scale", ".plot")
            rows.append([whole, *[sum(s for line, s in lines if c in line) for c in calls]])
        with np.load(path) as result:
            error = distance_from_searched_mean(example, result["mean"], result["points"])
    ratio = statistics.median(row[0] / row[1] for row in rows)
    details = (
        "whole process {:.1f} s: sample {:.1f}, mean {:.1f}, scale {:.1f}, plot {:.1f}; "
    ).format(*np.median(rows, axis=0))
    details += f"{ratio:.1f} times the sampling; the mean is {error:.0e} from that of full searches"
    report("The sampling's share of the README's example", 1 / ratio, 1 / 5, details)
    assert error < 1e-8


if __name__ == "__main__":
    main()
