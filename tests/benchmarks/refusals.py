"""The time that it takes to refuse a request that is too large, under a cap on memory.

Name some rows to run those alone. The cap is on addresses, as `ulimit -v` sets it.
"""

import resource
import runpy
import signal
import sys
from pathlib import Path

from timing import peak_gigabytes, timed

import riemstat as rs

CAP, PATIENCE = 8e9, 10
REQUESTS = runpy.run_path(Path(__file__).parents[1] / "support/too_large.py")["REQUESTS"]


class StillRunning(BaseException):
    pass


def give_up(*_):
    raise StillRunning


def outcome(request):
    signal.alarm(PATIENCE)
    try:
        request()
    except (Exception, StillRunning) as error:
        return error
    finally:
        signal.alarm(0)


def main():
    resource.setrlimit(resource.RLIMIT_AS, (int(CAP), int(CAP)))
    signal.signal(signal.SIGALRM, give_up)
    for name in dir(rs):  # so that no row pays for the imports
        getattr(rs, name)
    for name in sys.argv[1:] or REQUESTS:
        request = REQUESTS[name]()
        error, seconds = timed(lambda request=request: outcome(request))
        verdict = "met" if isinstance(error, rs.TooLargeError) and seconds < 1 else "SHORT"
        print(f"{name}: {seconds:.2f} s (reach 1 s, {verdict})\n    {error!r}", flush=True)
    print(f"peak memory: {peak_gigabytes():.2f} GB")


if __name__ == "__main__":
    main()
