"""Remake the tests' literal reference values without riemstat, and compare.

    python tests/references                     # all
    python tests/references heat_kernels ...    # some of the scripts

Each script has a function `references` that yields (file, what, literal, value). The literal must
stand in that file under `tests/`, and the value must round to it.

Figures that come from simulation are not remade: the Jug Bridge p-values, the regressions'
coverages and total variations, and the posterior spreads of the diffusion and moment examples.
"""

import importlib
import re
import sys
from decimal import Decimal
from pathlib import Path

HERE = Path(__file__).resolve().parent
SCRIPTS = sorted(path.stem for path in HERE.glob("[!_]*.py"))


def verdict(file, literal, value):
    text = (HERE.parent / file).read_text(encoding="utf-8")
    if not re.search(rf"(?<![\d.]){re.escape(literal)}(?!\d)", text):
        return "NOT IN THE FILE"
    last_place = 10.0 ** Decimal(literal).as_tuple().exponent
    return "ok" if abs(value - float(literal)) <= last_place / 2 else "DIFFERS"


def main(names):
    if unknown := set(names) - set(SCRIPTS):
        sys.exit(f"There is no script {', '.join(sorted(unknown))}. Choose from {SCRIPTS}.")
    sys.modules["riemstat"] = None  # so that importing it is an error
    sys.path.append(str(HERE.parent / "support"))
    verdicts = []
    for name in names or SCRIPTS:
        print(name)
        for file, what, literal, value in importlib.import_module(name).references():
            verdicts.append(verdict(file, literal, float(value)))
            print(f"  {what:<46}{literal:>13}{float(value):>19.12g}  {verdicts[-1]}", flush=True)
    print(f"{verdicts.count('ok')} of {len(verdicts)} literals are confirmed.")
    return verdicts.count("ok") != len(verdicts)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
